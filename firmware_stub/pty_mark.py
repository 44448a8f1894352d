"""Lets a host tell an emulator's port from a real one, so that its runs are recorded as simulated.

A pty's mark is its window size, which serial programs never use. It follows links and dies with the pty.
"""

import struct
import sys

_MARK = struct.pack("4H", 0, 0, 0x434D, 0x5553)
# Over RFC 2217 the mark is the server's signature: the command's code, and then its text.
SIGNATURE = bytes([100]) + b"cmutool emulate"

if sys.platform != "win32":
    import fcntl
    import termios


def mark(fd: int) -> None:
    if sys.platform != "win32":
        fcntl.ioctl(fd, termios.TIOCSWINSZ, _MARK)


def is_marked(fd: int) -> bool:
    return sys.platform != "win32" and fcntl.ioctl(fd, termios.TIOCGWINSZ, bytes(len(_MARK))) == _MARK
