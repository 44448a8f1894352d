"""Where typed text comes from: a pipe or file, or a terminal's keys.

No source uses a thread, since one that is left waiting would take the next line from whoever asks for it.
"""

import codecs
import os
import re
import select
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import TextIO

ENTER, BACKSPACE, ERASE_LINE, ERASE_WORD, END_OF_INPUT = "\n", "\b", "\x15", "\x17", "\x04"
# By prompt_toolkit's names. Ctrl-Z arrives as a key only on Windows, where it ends the input.
_EDITING_KEYS = {
    **{"c-m": ENTER, "c-j": ENTER, "c-h": BACKSPACE, "c-u": ERASE_LINE, "c-w": ERASE_WORD},
    **{"c-d": END_OF_INPUT, "c-z": END_OF_INPUT},
}
_POLL_S = 0.005


class KeySource:
    """Base source: a stream in memory, which never makes its reader wait."""

    # Whether typed text appears on the screen with no help from this program.
    echoes = True

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def read(self, timeout: float) -> str:
        """What has come, or "" when time is up. Raises EOFError at the end of the input."""
        if text := self._stream.readline():
            return text
        raise EOFError

    def listening(self) -> AbstractContextManager[None]:
        """While a question is open."""
        return nullcontext()

    def hand_on(self, unread: str) -> str:
        """Passes text that was typed ahead to the next reader, if that may be another. Returns what is left."""
        return unread


class Pipe(KeySource):
    """A pipe or file in UTF-8 on every system, or in UTF-16 with its mark, as PowerShell saves text."""

    _decoder: codecs.IncrementalDecoder | None = None

    def read(self, timeout: float) -> str:
        try:
            if not _wait_for_bytes(self._stream.fileno(), timeout):
                return ""
            data = os.read(self._stream.fileno(), 4096)
        except OSError:
            data = b""
        if not data:
            raise EOFError
        if self._decoder is None:
            is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            self._decoder = codecs.getincrementaldecoder("utf-16" if is_utf16 else "utf-8")("cmutool-cp1252")
        return self._decoder.decode(data).replace("\ufeff", "")


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are most likely from a file in Windows' Western code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("cmutool-cp1252", _as_windows_text)


class Terminal(KeySource):
    """A terminal's keys as they are pressed, through prompt_toolkit. Keys that edit nothing are left out."""

    def __init__(self, stream: TextIO) -> None:
        from prompt_toolkit.input import create_input

        super().__init__(stream)
        self._input = create_input(stream)
        self.echoes = sys.platform != "win32"

    def read(self, timeout: float) -> str:
        from prompt_toolkit.input.typeahead import get_typeahead

        deadline = time.perf_counter() + timeout
        while not (presses := get_typeahead(self._input) + self._input.read_keys()):
            if self._input.closed:
                raise EOFError
            if time.perf_counter() >= deadline:
                break
            time.sleep(_POLL_S)
        return "".join(_text_of(press.key, press.data) for press in presses)

    @contextmanager
    def listening(self) -> Iterator[None]:
        if sys.platform == "win32":
            yield
            return
        import termios
        import tty

        # Not prompt_toolkit's raw mode: Ctrl-C must stay a signal, so that it also ends a wait on the wire.
        with ExitStack() as stack:
            # After SIGHUP there is no terminal.
            with suppress(termios.error):
                usual, modes = termios.tcgetattr(self._stream), termios.tcgetattr(self._stream)
                modes[tty.IFLAG] &= ~termios.IXON
                modes[tty.LFLAG] &= ~(termios.ECHO | termios.ICANON)
                modes[tty.CC][termios.VMIN], modes[tty.CC][termios.VTIME] = 1, 0
                stack.enter_context(suppress(termios.error))
                stack.callback(termios.tcsetattr, self._stream, termios.TCSANOW, usual)
                termios.tcsetattr(self._stream, termios.TCSANOW, modes)
            self.echoes = False
            stack.callback(setattr, self, "echoes", True)
            yield

    def hand_on(self, unread: str) -> str:
        from prompt_toolkit.input.typeahead import store_typeahead
        from prompt_toolkit.input.vt100_parser import Vt100Parser

        # The console's prompt looks here too.
        Vt100Parser(lambda press: store_typeahead(self._input, [press])).feed_and_flush(unread.replace(ENTER, "\r"))
        return ""


def _text_of(key: str, data: str) -> str:
    if len(key) == 1 or key == "<bracketed-paste>":
        return re.sub(r"\r\n?", ENTER, data)
    return _EDITING_KEYS.get(key, "")


def _wait_for_bytes(fd: int, timeout: float) -> bool:
    """False if a read would still block after `timeout` seconds."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        deadline = time.perf_counter() + timeout
        # This fails for a file, and for a pipe that has ended. Neither blocks.
        with suppress(OSError):
            while not _winapi.PeekNamedPipe(msvcrt.get_osfhandle(fd))[0]:
                if time.perf_counter() >= deadline:
                    return False
                time.sleep(_POLL_S)
        return True
    return bool(select.select([fd], [], [], timeout)[0])
