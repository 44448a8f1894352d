"""Lines from standard input, with a time limit, so that instruments and keep-alives run during a prompt."""

import functools
import io
import os
import select
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import TextIO


class Keyboard:
    """Reads in a thread, one line on demand. This works on any stream and system."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._next: Future[str] | None = None
        self.is_terminal = stream.isatty()

    def read_line(self, timeout: float | None) -> str | None:
        """None when time is up. Raises EOFError at the end of the input."""
        if self._next is None:
            self._next = Future()
            threading.Thread(target=self._fetch, args=[self._next], daemon=True).start()
        try:
            line = self._next.result(timeout)
        except TimeoutError:
            return None
        self._next = None
        if not line:
            raise EOFError
        return line.rstrip("\r\n")

    def drop_early_enters(self) -> None:
        """An Enter that was pressed before the question was shown must not answer it."""

    def drop_half_line(self) -> None:
        """Forgets what was being typed when an instrument answered."""

    def _fetch(self, line: Future[str]) -> None:
        try:
            line.set_result(self._stream.readline())
        except (OSError, ValueError):
            line.set_result("")


class _PosixKeyboard(Keyboard):
    """Leaves no thread waiting for a line, which would take it from the console."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream)
        self._fd = stream.fileno()
        self._buffer = b""
        self._ended = False

    def read_line(self, timeout: float | None) -> str | None:
        while b"\n" not in self._buffer and not self._ended:
            if not self._fill(timeout):
                return None
        if not self._buffer:
            # A terminal goes on after Ctrl-D.
            self._ended = not self.is_terminal
            raise EOFError
        line, _, self._buffer = self._buffer.partition(b"\n")
        return line.decode("utf-8-sig", errors="replace").rstrip("\r")

    def drop_early_enters(self) -> None:
        if self.is_terminal:
            while not self._ended and self._fill(0):
                pass
            self._buffer = self._buffer.lstrip(b"\r\n")

    def drop_half_line(self) -> None:
        if self.is_terminal and sys.platform != "win32":
            import termios

            with suppress(termios.error):
                termios.tcflush(self._fd, termios.TCIFLUSH)

    def _fill(self, timeout: float | None) -> bool:
        try:
            if not select.select([self._fd], [], [], timeout)[0]:
                return False
            data = os.read(self._fd, 4096)
        except OSError:
            data = b""
        self._buffer += data
        self._ended = not data
        return True


def keyboard() -> Keyboard:
    """The one reader of standard input, so that nobody's buffer hides a line from the others."""
    return _keyboard_for(sys.stdin or io.StringIO())


@functools.lru_cache(maxsize=1)
def _keyboard_for(stream: TextIO) -> Keyboard:
    if sys.platform != "win32":
        with suppress(io.UnsupportedOperation):
            return _PosixKeyboard(stream)
    return Keyboard(stream)
