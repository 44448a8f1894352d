"""`r`, `w` and `c`: reading, writing and working out the calibration values."""

from dataclasses import replace

from firmware_stub.cmu.common_commands import CommonCommands
from firmware_stub.cmu.firmware import WORD_FIELDS
from firmware_stub.cmu.meter import signed

# Where the values lie in RAM. `w` leaves the address on the stack, with its top bit set for a word.
_FIRST_ADDRESS = 0x1A


class ValueCommands(CommonCommands):
    def refuse(self) -> None:
        if self.chip.firmware.uart:
            self.say("\\?\r")
        else:
            # With no backslash before it, the next board takes this for a command.
            self.say("?\r")
            self.top = ord("\r")

    def named_value(self) -> str | None:
        return self.chip.firmware.letters.get(chr(self.top & 0xFF))

    def store(self, field: str, number: int) -> None:
        size = 16 if field in WORD_FIELDS else 8
        number = signed(number, 8) if field.endswith("_offset") else number % (1 << size)
        self.chip.use(replace(self.chip.ram, **{field: number}))

    def read_value(self) -> None:
        if not (field := self.named_value()):
            self.top, self.second = 0, 0x200
            self.refuse()
        elif field in WORD_FIELDS:
            self.reply(" ", getattr(self.chip.ram, field) // self._scale(field), 5)
        else:
            self.reply(" ", getattr(self.chip.ram, field) & 0xFF, 3)

    def write_value(self) -> None:
        if field := self.named_value():
            self.store(field, self.second * self._scale(field))
            self.top = _FIRST_ADDRESS + list(vars(self.chip.ram)).index(field) + 0x80 * (field in WORD_FIELDS)
        else:
            self.top = 0
            self.refuse()

    def calibrate(self) -> None:
        field = self.named_value()
        if field == "id" and self.chip.firmware.uart:
            self.take_id(self.second, "'ic")
        elif field and (value := self.meter.value_for(field, self.second)) is not None:
            self.store(field, value)
            self.read_value()
        else:
            self.refuse()

    def take_id(self, number: int, command: str) -> None:
        if self.mute:
            self.store("id", number)
            self.pass_on(number, command)
        else:
            self.say("\\?\r" if self.chip.firmware.uart else "?\r")

    def _scale(self, field: str) -> int:
        """rev64 takes and shows the capacity in whole amp-hours."""
        return 10 if field == "capacity" and self.chip.firmware.uart else 1
