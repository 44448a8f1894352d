"""Serial ports that the computer seems to have."""

from unittest import mock

from serial.tools.list_ports_common import ListPortInfo


def plugged_in(**serial_numbers):
    """`plugged_in(COM1=None, COM9="A5", COM10="")`: a built-in port, and adapters with and without a serial number."""
    listed = [ListPortInfo(device, skip_link_detection=True) for device in serial_numbers]
    for info, number in zip(listed, serial_numbers.values(), strict=True):
        if number is not None:
            info.vid, info.pid, info.description, info.serial_number = 0x403, 0x6001, "FT232R", number
    return mock.patch("cmutool.port.listing.comports", return_value=listed)
