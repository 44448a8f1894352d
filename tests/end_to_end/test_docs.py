"""Runs the manual. Every command in a ```sh fence must work on the emulator, in order, in an empty folder."""

import re
import shlex
import shutil

import pytest

from cmutool.cli import COMMANDS
from tests.support import ROOT, cmutool

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)
# Setting up is what CI itself does, and the wheel has its own test.
SET_UP = ("scripts/test", "scripts/bench", "pip ")


@pytest.mark.parametrize("page", [page for page in PAGES if "```sh" in page.read_text("utf-8")], ids=lambda p: p.name)
def test_the_commands_of_a_page_work(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs", ignore=shutil.ignore_patterns("images", "*.md"))
    monkeypatch.chdir(tmp_path)
    for name, language, text in FENCE.findall(page.read_text("utf-8")):
        if name:
            (tmp_path / name).write_text(text, "utf-8")
        if language == "python" and "run_procedure" in text:
            exec(text, {})
        for line in text.splitlines() if language == "sh" else []:
            assert "'" not in line.partition("#")[0], f"cmd does not know single quotes: {line}"
            if line.strip() and not line.startswith(SET_UP):
                program, *arguments = shlex.split(line, comments=True)
                assert program in ("cmutool", "scripts/run"), line
                result = cmutool(*arguments)
                status = re.search(r"# exit (\d)", line)
                assert result.status == (int(status[1]) if status else 0), f"{line}\n{result.out}{result.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], anchor


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help_and_a_place_in_the_manual(name):
    assert f"Usage: cmutool {name}" in cmutool(name, "--help").out
    assert any(f"cmutool {name}" in page.read_text("utf-8") for page in PAGES)
