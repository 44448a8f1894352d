"""rfc2217://, a serial port on the network."""

from serial import rfc2217

from firmware_stub.pty_mark import SIGNATURE


class RemoteSerial(rfc2217.Serial):
    """pyserial's client, made to work with real servers, and to recognise `cmutool emulate`."""

    is_emulator = False

    def rfc2217_set_control(self, value: bytes) -> None:
        # Servers' answers cannot be relied on: ser2net 4.3 answers "break off" with "break on". They need not be
        # awaited, since the request keeps its place among the data.
        self.rfc2217_send_subnegotiation(rfc2217.SET_CONTROL, value)

    def _telnet_process_subnegotiation(self, suboption: bytes) -> None:
        self.is_emulator |= suboption == rfc2217.COM_PORT_OPTION + SIGNATURE
        if not suboption.startswith(rfc2217.COM_PORT_OPTION + rfc2217.SERVER_SET_CONTROL):
            super()._telnet_process_subnegotiation(suboption)  # type: ignore[misc]
