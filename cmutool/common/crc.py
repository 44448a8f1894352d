"""The cyclic redundancy check that the CMU's battery programs and 1-Wire chips both use."""


def reflected_crc(data: bytes, polynomial: int, start: int = 0) -> int:
    """Return the CRC that takes each byte's lowest bit first. `polynomial` is given in that order too."""
    crc = start
    for byte in data:
        crc ^= byte
        for _ in range(8):
            low_bit = crc & 1
            crc >>= 1
            if low_bit:
                crc ^= polynomial
    return crc
