"""The places where a host can reach a served device: a pty, or a TCP socket on this machine."""

import os
import socket
import sys
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

from firmware_stub.device import Device
from firmware_stub.pty_mark import mark
from firmware_stub.settings import SettingsError

if sys.platform != "win32":
    import termios
    import tty

# Small reads keep a long download from holding up the bytes that are due to go back.
_CHUNK = 64
_PTYS = ("/dev/pts/", "/dev/ttys")
# A NUL at 300 baud is low for nine bits.
SLOW_NUL_BAUD = 300
SLOW_NUL_S = 9 / SLOW_NUL_BAUD


class Endpoint(ABC):
    address: str

    def __init__(self, device: Device) -> None:
        self.device = device
        self.plugged = False

    @abstractmethod
    def plug(self) -> None: ...

    @abstractmethod
    def unplug(self) -> None: ...

    @abstractmethod
    def fileno(self) -> int:
        """What becomes readable when the host does something."""

    @abstractmethod
    def take(self, now: float) -> None:
        """Passes what the host sent to the device."""

    @abstractmethod
    def give(self, data: bytes) -> None:
        """What the host has no room for is lost, as on a wire."""

    def close(self) -> None:
        self.unplug()


class Pty(Endpoint):
    """Each plugging makes a new pty, as a USB adapter may get a new name. `link` follows it."""

    def __init__(self, device: Device, link: Path | None) -> None:
        if sys.platform == "win32":
            raise SettingsError("Windows has no ptys to link to. Choose a fixed address with --tcp PORT instead.")
        if link and os.access(link, os.F_OK) and not (link.is_symlink() and str(link.resolve()).startswith(_PTYS)):
            raise SettingsError(f"{link} exists and is not a link to a pty. Name another path with --link.")
        super().__init__(device)
        self._link = link

    def plug(self) -> None:
        # Holding the slave open lets one client after another use the pty.
        self._master, self._slave = os.openpty()
        self.address = os.ttyname(self._slave)
        self.plugged = True
        tty.setraw(self._slave)
        mark(self._slave)
        os.set_blocking(self._master, False)
        if self._link:
            try:
                self._link.unlink(missing_ok=True)
                self._link.symlink_to(self.address)
            except OSError as error:
                raise SettingsError(f"Cannot make the link {self._link}: {error.strerror}. Check --link.") from error

    def unplug(self) -> None:
        if self.plugged:
            self.plugged = False
            with suppress(OSError):
                if self._link and str(self._link.readlink()) == self.address:
                    self._link.unlink()
            os.close(self._master)
            os.close(self._slave)

    def fileno(self) -> int:
        return self._master

    def take(self, now: float) -> None:
        try:
            data = os.read(self._master, _CHUNK)
        except BlockingIOError:
            return
        # A pty carries no break, so hosts send a NUL at 300 baud, which is one on a wire too.
        if data.endswith(b"\0") and termios.tcgetattr(self._master)[tty.OSPEED] == termios.B300:
            self.device.write(data[:-1], now)
            self.device.hold_break(SLOW_NUL_S, now)
        else:
            self.device.write(data, now)

    def give(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._master, data)


class Socket(Endpoint):
    """Serves one client at a time; the next waits until it has gone."""

    scheme = "socket"

    def __init__(self, device: Device, port: int = 0) -> None:
        super().__init__(device)
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise SettingsError(f"TCP port {port} is in use or reserved. --tcp 0 picks a free one.") from error
        self._listener.setblocking(False)
        self._client: socket.socket | None = None
        self.address = f"{self.scheme}://127.0.0.1:{self._listener.getsockname()[1]}"

    def plug(self) -> None:
        self.plugged = True

    def unplug(self) -> None:
        self.plugged = False
        self._hang_up()

    def close(self) -> None:
        self.unplug()
        self._listener.close()

    def fileno(self) -> int:
        return (self._client or self._listener).fileno()

    def take(self, now: float) -> None:
        data = b""
        with suppress(OSError):
            if self._client is None:
                self._client = self._listener.accept()[0]
                self._client.setblocking(False)
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._greet()
                return
            data = self._client.recv(_CHUNK)
        if data:
            self._pass_on(data, now)
        else:
            self._hang_up()

    def give(self, data: bytes) -> None:
        if self._client:
            with suppress(OSError):
                self._client.send(data)

    def _greet(self) -> None:
        """A client has connected."""

    def _pass_on(self, data: bytes, now: float) -> None:
        self.device.write(data, now)

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
            self._client = None
