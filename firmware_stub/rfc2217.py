"""Serves a device as a serial port on the network (RFC 2217), which carries breaks and needs no pty."""

import struct
from types import SimpleNamespace

from serial.rfc2217 import PortManager

from firmware_stub.endpoints import SLOW_NUL_BAUD, SLOW_NUL_S, Socket
from firmware_stub.pty_mark import SIGNATURE


class _PortSettings:
    """The serial port that pyserial's server side sets up as the client asks."""

    baudrate, bytesize, parity, stopbits = 9600, 8, "N", 1
    xonxoff = rtscts = dtr = rts = cts = dsr = ri = cd = break_condition = False

    def reset_input_buffer(self) -> None:
        """Nothing waits here: bytes are passed on as they come."""

    reset_output_buffer = reset_input_buffer


class Rfc2217(Socket):
    scheme = "rfc2217"

    def give(self, data: bytes) -> None:
        super().give(data.replace(b"\xff", b"\xff\xff"))

    def _greet(self) -> None:
        self._port = _PortSettings()
        self._telnet = PortManager(self._port, SimpleNamespace(write=super().give))  # type: ignore[arg-type]
        self._telnet.rfc2217_send_subnegotiation(SIGNATURE[:1], SIGNATURE[1:])

    def _pass_on(self, data: bytes, now: float) -> None:
        # Byte by byte, so that a break or a change of speed keeps its place among the data.
        for byte in data:
            was_low = self._port.break_condition
            try:
                sent = b"".join(self._telnet.filter(bytes([byte])))
            except (KeyError, TypeError, struct.error):
                # A malformed request. The boards must outlast the client that made it.
                self._hang_up()
                return
            slow_nul = sent == b"\0" and self._port.baudrate == SLOW_NUL_BAUD
            if slow_nul or (self._port.break_condition and not was_low):
                self.device.hold_break(SLOW_NUL_S, now)
            elif sent:
                self.device.write(sent, now)
