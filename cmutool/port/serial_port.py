"""A port on a device or a pyserial URL. pyserial's exceptions become errors with a cause and a hint.

A break is sent in one of two ways. The usual one has the adapter hold the line low. Some adapters cannot, and neither
can a pty. They get a "slow NUL": one zero byte at 300 baud, which holds the line low for 30 ms.
"""

import errno
import os
import re
import socket
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import serial

from cmutool.common.errors import HardwareError, InputError, PortError, PortLost, PortShared
from cmutool.port.base import Framing, Port, RealClock, Tap
from cmutool.port.listing import find_adapter, serial_number_of
from cmutool.port.sharing import programs_using
from firmware_stub.pty_mark import is_marked

# What pyserial raises when a port fails. SerialException is an OSError, but termios.error is not.
if sys.platform == "win32":
    _IO_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    _IO_ERRORS = (OSError, termios.error)

# Set once at opening, since assigning a timeout reconfigures the port and costs 100 ms on rfc2217://.
_READ_TIMEOUT_S = 0.005
_WRITE_TIMEOUT_S = 5
# Long enough for the system to notice that an adapter has gone.
_UNPLUGGING_S = 0.1
_SLOW_NUL_BAUD = 300
# The slow NUL takes 33 ms on a wire, and an adapter may hold it back for a while.
_SLOW_NUL_HOLD_S = 0.15
# The longest wait for an emulator on a busy computer.
_EMULATOR_LAG_S = 2.0
# The errors that mean "this adapter cannot send a break", as opposed to "this adapter has gone".
_BREAK_UNSUPPORTED = (errno.ENOTTY, errno.EINVAL, errno.EOPNOTSUPP, errno.EPIPE)

# The errno that means the same as each of Windows' error numbers.
_ERRNO_BY_WINDOWS_ERROR = {
    2: errno.ENOENT,  # file not found
    3: errno.ENOENT,  # path not found
    5: errno.EBUSY,  # access denied, which is what Windows says of a port that is in use
    31: errno.EIO,  # general failure
    32: errno.EBUSY,  # sharing violation
    87: errno.EINVAL,  # invalid parameter
}


class SerialPort(Port):
    """A port that pyserial drives. Making one opens it. With `slow_break`, every break is a slow NUL."""

    def __init__(self, address: str, framing: Framing, taps: list[Tap], *, slow_break: bool = False) -> None:
        super().__init__(address, RealClock(), taps)
        self._framing = framing
        self._slow_break = slow_break
        self._serial = _open_serial(address, framing)
        self.simulated = _is_emulator(self._serial, address)
        # Finds the adapter again if it is replugged and comes back under another name.
        self._adapter_serial_number: str | None = None
        if _is_pty(address):
            # A pty accepts a break without an error, but does not pass it on.
            self._slow_break = True
        else:
            self._adapter_serial_number = serial_number_of(address)

    def reopen(self) -> None:
        self.close()
        address = self.name
        if self._adapter_serial_number:
            address = find_adapter(self._adapter_serial_number, self.name)
        self._serial = _open_serial(address, self._framing)
        if _is_emulator(self._serial, address) != self.simulated:
            self.close()
            raise PortError(f"{address} is no longer the port that was lost.", "Start the command again.")

    def other_programs(self) -> list[str]:
        return programs_using(self._serial.port or self.name)

    def use_slow_break(self) -> bool:
        if self._slow_break:
            return False
        self._slow_break = True
        return True

    def send_break(self, seconds: float) -> None:
        if self.name.startswith("socket://"):
            raise HardwareError(
                f"{self.name} cannot carry a break.",
                "Serve the port with RFC 2217 and use rfc2217:// instead.",
            )
        with self._failure_as_port_lost():
            if self._slow_break:
                self._send_slow_nul()
            elif self._try_start_break():
                self._end_break_after(seconds)
            else:
                self._send_slow_nul()

    def close(self) -> None:
        with suppress(*_IO_ERRORS):
            self._serial.close()

    def _write(self, data: bytes) -> None:
        with self._failure_as_port_lost():
            self._serial.write(data)

    def _read(self, deadline: float) -> bytes:
        with self._failure_as_port_lost():
            while self.clock.now() < deadline and not self._serial.in_waiting:
                # This waits for at most _READ_TIMEOUT_S.
                first_byte = self._read_from_driver(1)
                if first_byte:
                    return first_byte
            return self._read_from_driver(self._serial.in_waiting)

    def _read_from_driver(self, count: int) -> bytes:
        """Read up to `count` bytes. Raise PortShared if bytes had arrived, and were gone before they could be read."""
        try:
            return self._serial.read(count)
        except serial.SerialException as error:
            if sys.platform == "win32" or "://" in self.name:
                raise
            # pyserial raises the same for an adapter that was unplugged. But then this question fails too.
            self.clock.sleep(_UNPLUGGING_S)
            _ = self._serial.in_waiting
            raise PortShared(self.name, self.other_programs()) from error

    def _try_start_break(self) -> bool:
        """Pull the line low. Return False if the adapter cannot."""
        if sys.platform == "win32":
            from serial import win32

            # pyserial makes this call too, but ignores its result. A URL has no handle.
            handle = getattr(self._serial, "_port_handle", None)
            if handle and not win32.SetCommBreak(handle):
                return False
        try:
            self._serial.break_condition = True
        except OSError as error:
            if error.errno in _BREAK_UNSUPPORTED:
                return False
            raise
        return True

    def _end_break_after(self, seconds: float) -> None:
        """Wait, and then release the line, even if the wait is interrupted."""
        try:
            self.clock.sleep(seconds)
        finally:
            self._serial.break_condition = False

    def _send_slow_nul(self) -> None:
        """Send one NUL at 300 baud, and then restore the speed."""
        usual_baud = self._serial.baudrate
        self._serial.flush()
        try:
            self._serial.baudrate = _SLOW_NUL_BAUD
            self._serial.write(b"\0")
            self._serial.flush()
            self.clock.sleep(_SLOW_NUL_HOLD_S)
            if self.simulated:
                self._wait_for_emulator()
        finally:
            self._serial.baudrate = usual_baud

    def _wait_for_emulator(self) -> None:
        """Wait until something comes back. An emulator that reads a slow NUL after the speed is back sees no break."""
        give_up = self.clock.now() + _EMULATOR_LAG_S
        while not self._serial.in_waiting and self.clock.now() < give_up:
            self.clock.sleep(_READ_TIMEOUT_S)

    @contextmanager
    def _failure_as_port_lost(self) -> Iterator[None]:
        """Raise PortLost if the port is closed, or if pyserial fails within the block."""
        try:
            if not self._serial.is_open:
                raise serial.PortNotOpenError
            yield
        # pyserial raises ValueError when an RFC 2217 server refuses a request.
        except (*_IO_ERRORS, ValueError) as error:
            raise PortLost(
                f"Lost the port {self.name} in mid-command.",
                "Check the adapter and its cable, and plug it in again.",
            ) from error


def check_address(address: str) -> None:
    """Raise InputError if the address is a URL with an unknown scheme. Nothing is opened."""
    if "://" not in address:
        return
    scheme = address.lower().partition("://")[0]
    if scheme == "sim":
        return
    # pyserial has one module for each scheme.
    if not scheme.isalnum() or find_spec(f"serial.urlhandler.protocol_{scheme}") is None:
        raise _bad_address_error(address, f"there is no {scheme}://")


def _is_pty(address: str) -> bool:
    """Return whether the address is a pseudo-terminal, or a link to one."""
    return sys.platform != "win32" and os.path.realpath(address).startswith(("/dev/pts/", "/dev/ttys"))


def _is_emulator(port: serial.Serial, address: str) -> bool:
    """Return whether `cmutool emulate` serves this open port, on a pty or by RFC 2217."""
    if _is_pty(address):
        return is_marked(port.fileno())
    return getattr(port, "is_emulator", False)


def _open_serial(address: str, framing: Framing) -> serial.Serial:
    """Open the port and set it up. Raise InputError for a bad address, or PortError if it cannot be opened."""
    if _is_pty(address):
        # A pty has no parity, and refuses to be opened a second time with any.
        framing = Framing(framing.baud)
    try:
        port = _open_with_pyserial(address, framing)
    except (ValueError, KeyError, TypeError) as error:
        raise _bad_address_error(address, str(error)) from error
    except _IO_ERRORS as error:
        if "://" in address:
            raise _connect_error(address, error) from error
        raise _device_error(address, error) from error
    if not framing.rts:
        with suppress(*_IO_ERRORS):
            port.rts = False
    _reduce_latency(port)
    return port


def _open_with_pyserial(address: str, framing: Framing) -> serial.Serial:
    """Return pyserial's open port, locked against other programs."""
    open_port: Callable[..., Any] = serial.serial_for_url
    write_timeout: float | None = _WRITE_TIMEOUT_S
    if address.lower().startswith("rfc2217://"):
        from cmutool.port.remote import RemoteSerial

        open_port = RemoteSerial
        # pyserial's RFC 2217 client does not support one.
        write_timeout = None
    port: serial.Serial = open_port(
        address,
        baudrate=framing.baud,
        bytesize=framing.data_bits,
        parity=framing.parity,
        stopbits=framing.stop_bits,
        timeout=_READ_TIMEOUT_S,
        write_timeout=write_timeout,
        # XON and XOFF are protocol bytes, which flow control would swallow.
        xonxoff=False,
        exclusive=True,
    )
    return port


def _reduce_latency(port: serial.Serial) -> None:
    """Turn off the buffering that delays short messages, where the port allows it."""
    connection = getattr(port, "_socket", None)
    if isinstance(connection, socket.socket):
        # Otherwise a second small write waits up to 200 ms for the first to be acknowledged.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # Otherwise an FTDI adapter holds a short reply back for up to 16 ms. Only Linux has the setting.
    with suppress(ValueError, AttributeError, NotImplementedError, struct.error):
        port.set_low_latency_mode(True)


def _bad_address_error(address: str, reason: str) -> InputError:
    """Return the error for an address that cannot be a port."""
    hint = "Give a device such as /dev/ttyUSB0 or COM3, or a URL such as rfc2217://host:2217."
    return InputError(f"{address!r} is not a usable port: {reason}.", hint)


def _connect_error(address: str, error: Exception) -> PortError:
    """Return the error for a URL that could not be opened."""
    # pyserial's exception wraps the socket's, which gives the reason more briefly.
    reason = str(error.__context__ or error).rstrip(".")
    hint = "Check the address, that its server runs, and that no other program is connected to it."
    return PortError(f"Cannot connect to {address}: {reason}.", hint)


def _device_error(address: str, error: Exception) -> PortError:
    """Return the error for a device that could not be opened, with the advice that suits its cause."""
    code = _errno_of(error)
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
        return PortError(f"The port {address} does not exist.", "Plug in the adapter; `cmutool ports` lists them.")
    if code in (errno.EAGAIN, errno.EBUSY):
        return PortError(f"The port {address} is in use.", "Close the terminal program or cmutool that has it open.")
    if code in (errno.EACCES, errno.EPERM):
        return PortError(
            f"You have no permission to open {address}.",
            "Join the dialout group (uucp on Arch), then log in again.",
        )
    if code == errno.EIO:
        return PortError(
            f"The driver of the adapter at {address} has failed.",
            "Unplug the adapter and plug it in again. If that does not help, install another version of its driver, "
            "as CH340 adapters often need.",
        )
    if code == errno.EINVAL:
        return PortError(
            f"The adapter at {address} refuses the speed or framing.",
            "Check that it is the right port, and any framing in the bench file. Then try its maker's driver.",
        )
    return PortError(f"{address} is not a working serial port.", "`cmutool ports` lists the ports.")


def _errno_of(error: Exception) -> int | None:
    """Return the errno of a failure to open a device, or its equivalent on Windows. None if it is not known."""
    # pyserial keeps Windows' error only as text, such as "OSError(22, 'The parameter is incorrect.', None, 87)".
    windows_error = re.search(r"None, (\d+)\)$", str(error))
    if windows_error:
        return _ERRNO_BY_WINDOWS_ERROR.get(int(windows_error[1]))
    return getattr(error, "errno", None)
