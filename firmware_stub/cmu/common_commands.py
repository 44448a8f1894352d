"""The commands that TestICal and the in-service programs all have."""

from collections.abc import Callable
from functools import partial

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.interpreter import Command, Interpreter, pair
from firmware_stub.cmu.meter import Meter, Rev64Meter
from firmware_stub.cmu.wire import XOFF, XON

_REV64_ALARM_S = 0.053
_QUOTE_ADDRESS = 0x250
_NOMINAL_DECIVOLTS = 512


def nothing() -> None:
    """A command whose effect lies outside the model, such as on a contactor. It still ends a number."""


class CommonCommands(Interpreter):
    letter: str  # names the program in the reply to `#`

    def __init__(self, chip: Chip) -> None:
        super().__init__(chip)
        self.meter = Rev64Meter(chip) if chip.firmware.uart else Meter(chip)
        self._quoted = ""
        self.commands |= {
            "v": lambda: self.reply("v", self.cell_mv(), 4),
            "V": lambda: self.reply("V", self.bolt_mv(), 4),
            "t": lambda: self.reply("t", self.meter.temperature(), 2),
            "l": lambda: self.reply("l", self.meter.link(), 4),
            "y": self._bypass,
            "e": self._alarm,
            "Q": self._quiet,
            "^": chip.clear_reset_log,
            "#": self._identify,
            "@": self._capacity,
        }
        self.commands |= self._rev64_commands(self.meter) if isinstance(self.meter, Rev64Meter) else self._older()

    def cell_mv(self) -> int:
        return self.meter.cell()

    def bolt_mv(self) -> int:
        return self.meter.bolt()

    def leave_changed_bit(self, before: bool, mask: int) -> None:
        """The firmware's way of setting one bit leaves that bit on the stack if it changed, and otherwise 0."""
        self.top = mask if bool(self.top) != before else 0

    def relay(self, start: Callable[[], None], carry_on: Callable[[], None]) -> None:
        """For a command that goes from board to board. Board 1 mutes the others for it."""
        if self.chip.ram.id == 1:
            self.write(chr(XOFF))
            start()
            carry_on()
            self.write(chr(XON))
        elif self.mute:
            carry_on()

    def pass_on(self, number: int, command: str) -> None:
        self.write(self.format(number + 1, 3, self.hex_output) + command)
        self.end_line()

    def _older(self) -> dict[str, Command]:
        return {
            "W": self.commands["x"],
            "N": partial(self._count, "N"),
            "R": partial(self._show_reset_log, "R"),
            "?": partial(self._show_byte, " "),
            "n": self._print_number,
        }

    def _rev64_commands(self, meter: Rev64Meter) -> dict[str, Command]:
        commands: dict[str, Command] = {
            "?": partial(self.show_word, "?"),
            '"': self._quote,
            "[": partial(self._repeat_replies, True),
            "]": partial(self._repeat_replies, False),
            pair("C?"): partial(self._show_byte, "C?"),
            pair("Nc"): partial(self._count, "Nc"),
            pair("Rl"): partial(self._show_reset_log, "Rl"),
            pair("No"): self._print_number,
            pair("Ty"): self._type,
            pair("Cr"): self.end_line,
            pair("In"): lambda: self.reply("In", 0, 1),
            pair("Ms"): lambda: setattr(self.chip, "time", self.chip.time + self.top / 1000),
            pair("Br"): self.chip.send_break,
        }
        readings = [("o", "Mv", meter.supply), ("n", "Is", meter.negative_bolt), ("a", "Pd", meter.positive_drop)]
        for letter, tag, read in readings:
            commands[letter] = commands[pair(tag)] = partial(self._show_voltage, tag, read)
        return commands | dict.fromkeys([*"g%JLUY", pair("Ff")], nothing)

    def _show_voltage(self, tag: str, read: Callable[[], int]) -> None:
        self.reply(tag, read(), 4)

    def _bypass(self) -> None:
        before = self.chip.pins.bypass
        self.chip.set_pins(bypass=bool(self.top))
        self.leave_changed_bit(before, 0x20 if self.chip.firmware.uart else 0x40)

    def _alarm(self) -> None:
        self.chip.set_pins(red=bool(self.top))
        if self.chip.firmware.uart:
            self.chip.time += _REV64_ALARM_S

    def _quiet(self) -> None:
        before = self.chip.pins.muted
        self.chip.set_pins(muted=bool(self.top))
        if not self.chip.firmware.uart:
            self.leave_changed_bit(before, 0x20)

    def _repeat_replies(self, on: bool) -> None:
        self.mute = self.repeats_replies = on

    def _quote(self) -> None:
        self._quoted = ""
        while (character := self.next_character()) not in '"\\':
            self._quoted += character
        if character == "\\":
            self.unread(character)
        self.push(_QUOTE_ADDRESS)
        self.push(len(self._quoted))

    def _type(self) -> None:
        if self.second == _QUOTE_ADDRESS:
            self.write(self._quoted[: self.top])
        else:
            self.write("".join(chr(self.chip.peek(self.second + offset)) for offset in range(self.top)))
        self.drop()
        self.drop()

    def _print_number(self) -> None:
        self.write(self.format(self.second, self.top, self.hex_output))

    def _count(self, command: str) -> None:
        self.relay(lambda: setattr(self, "top", 0), lambda: self.pass_on(self.top, command))

    def _capacity(self) -> None:
        watt_hours = ((self.chip.flash or self.chip.defaults).capacity * _NOMINAL_DECIVOLTS + 50) // 100
        figures = {0xB: _NOMINAL_DECIVOLTS, 0xC: watt_hours, 0xD: watt_hours, 0xE: watt_hours}
        self.reply("@", figures.get(self.top & 0xFF, self.second), 5)

    def _identify(self) -> None:
        firmware = self.chip.firmware
        if firmware.builds:
            program, bootloader = firmware.builds
            revision = self.format(firmware.hardware_revision, 3, in_hex=False)
            self.reply_text("#", f"{self.letter} {program} B {bootloader} H {revision}")

    def _show_reset_log(self, tag: str) -> None:
        count = self.chip.reset_count
        shown = min(self.top, count, 16)
        self.reply(tag, count, 3)
        for age in range(1, shown + 1):
            self.reply(tag, self.chip.reset_reasons[(count - age) % 16], 3, in_hex=True)

    def _show_byte(self, tag: str) -> None:
        self.reply(tag, self.chip.peek(self.top), 3)

    def show_word(self, tag: str) -> None:
        # The processor ignores the lowest bit of a word's address.
        self.reply(tag, self.chip.peek(self.top & ~1) | self.chip.peek(self.top | 1) << 8, 5)
