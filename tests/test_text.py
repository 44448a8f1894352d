import sys

import pytest

from cmutool.text import shell_command

WORDS = ["cmutool", r"C:\rec.db", r"C:\My Files\b.toml", "sim://?cmus=2&seed=1", "7c,7d", "D:\\a b\\", 'a"b', "", 3]
FOR_CMD = r'cmutool C:\rec.db "C:\My Files\b.toml" "sim://?cmus=2&seed=1" "7c,7d" "D:\a b\\" "a""b" "" 3'
FOR_SH = r"""cmutool 'C:\rec.db' 'C:\My Files\b.toml' 'sim://?cmus=2&seed=1' 7c,7d 'D:\a b\' 'a"b' '' 3"""


@pytest.mark.parametrize(
    ("system", "git_bash", "command"), [("win32", False, FOR_CMD), ("win32", True, FOR_SH), ("linux", False, FOR_SH)]
)
def test_a_hint_is_quoted_for_the_users_shell(monkeypatch, system, git_bash, command):
    monkeypatch.setenv("MSYSTEM", "MINGW64") if git_bash else monkeypatch.delenv("MSYSTEM", raising=False)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        quoted = shell_command(WORDS)
    assert quoted == command
