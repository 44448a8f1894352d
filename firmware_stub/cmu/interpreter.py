"""The line editor and the postfix language, which TestICal and the in-service programs share."""

from collections.abc import Callable

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.meter import Meter, Rev64Meter, signed
from firmware_stub.cmu.program import Program
from firmware_stub.cmu.wire import BACKSPACE, CR, ESC, LF, XOFF, XON

# A command that returns True ends the line.
Command = Callable[[], bool | None]

_DIGITS = {char: int(char, 16) for char in "0123456789ABCDEF"}
_CHARACTER_S = 10e-6
_NUMBER_S = 150e-6
_LONGEST_RUN = 256
# One-letter commands of rev64 that do nothing here. Any other stray character swallows the next.
_NOT_MODELLED = frozenset('abg!"%:@`JLY')


def pair(letters: str) -> str:
    """The key of a two-letter command. rev64 looks it up by a hash, so several spellings run each."""
    first, second = (ord(letter) & 0x1F for letter in letters)
    return f"{(first - 8 if first > 16 else first) & 15}/{(3 if second == 1 else second) & 7}"


class Interpreter(Program):
    letter: str  # names the program in the reply to `#`

    def __init__(self, chip: Chip) -> None:
        super().__init__(chip)
        self.meter = Rev64Meter(chip) if chip.firmware.uart else Meter(chip)
        # The third place of the stack is not modelled, since no command reads it.
        self.top = self.second = 0
        self.mute = self.unselected = self.hex_output = False
        self._hex_input = False
        self.commands: dict[str, Command] = {
            "\\": lambda: True,
            "$": self._read_hex,
            "-": self._negate,
            "h": lambda: self._set_hex_output(True),
            "d": lambda: self._set_hex_output(False),
            "s": lambda: not self._is_named(),
            "S": self._is_named,
            "x": self._select_until_escape,
            "X": self._exclude_until_escape,
            "v": lambda: self.reply("v", self.meter.cell(), 4),
            "V": lambda: self.reply("V", self.meter.bolt(), 4),
            "t": lambda: self.reply("t", self.meter.temperature(), 2),
            "l": lambda: self.reply("l", self.meter.link(), 4),
            "#": self._identify,
        }

    def hear(self, byte: int) -> None:
        if not self.mute or byte == XON:
            self.chip.echo(byte)
            if self.chip.pins.blue:
                self.chip.set_pins(blue=False)
        self._edit(byte)

    def room(self) -> int:
        return 0 if self.mute or self.chip.pins.blue else _LONGEST_RUN - len(self.buffer)

    def run_line(self, line: str) -> None:
        two_letters = self.chip.firmware.uart
        # The second backslash ends the line when the first was taken for half a command, or quoted.
        characters = iter(line + "\\\\")
        number: int | None = None
        for name in characters:
            self.chip.time += _CHARACTER_S
            if name in _DIGITS and (name <= "9" or self._hex_input or not two_letters):
                number = (number or 0) * (16 if self._hex_input else 10) + _DIGITS[name]
                continue
            if number is not None:
                self.push(number)
                number, self._hex_input = None, False
            if name == "'":
                self.push(ord(next(characters)))
                continue
            if two_letters and name > " " and name not in self.commands and name not in _NOT_MODELLED:
                name = pair(name + next(second for second in characters if second > " "))
            if name in self.commands and self.commands[name]():
                return

    def push(self, number: int) -> None:
        self.top, self.second = number & 0xFFFF, self.top

    def format(self, number: int, digits: int, in_hex: bool) -> str:
        """Leading digits that do not fit are dropped. Printing leaves the width and the base on the stack."""
        self.chip.time += _NUMBER_S
        if in_hex:
            self.top, self.second = max(2, digits - 1), 16
            return f"${number % 16**self.top:0{self.top}X}"
        self.top, self.second = digits, 10
        number = signed(number, 16)
        return f"{'-' * (number < 0)}{abs(number) % 10**digits:0{digits}}"

    def reply(self, tag: str, number: int, digits: int, in_hex: bool = False) -> None:
        self._reply_text(tag, self.format(number, digits, in_hex or self.hex_output))

    def send_line(self, text: str) -> None:
        self.chip.say(text.encode() + b"\r")

    def _reply_text(self, tag: str, text: str) -> None:
        self.chip.time += self.chip.firmware.before_reply_s
        self.send_line(f"\\{self.chip.ram.id:03}:{tag} {text}")
        if not self.chip.firmware.uart:
            self.chip.set_pins(blue=True)

    def _edit(self, byte: int) -> None:
        line, longest = self.buffer, self.chip.firmware.line_length
        if byte == CR:
            if len(line) <= longest and not self.unselected:
                self.run_line(line.decode("latin-1"))
            line.clear()
        elif byte == BACKSPACE:
            if 0 < len(line) <= longest:
                line.pop()
        elif byte == XON:
            self.mute = False
        elif byte == XOFF:
            self.mute |= not self.unselected
        elif byte == ESC:
            self.unselected = False
        elif byte != LF:
            line.append(byte)
            # One character too many is enough to remember that the line overflowed.
            del line[longest + 1 :]

    def _read_hex(self) -> None:
        self._hex_input = True

    def _negate(self) -> None:
        self.top = -self.top & 0xFFFF

    def _set_hex_output(self, on: bool) -> None:
        self.hex_output = on

    def _is_named(self) -> bool:
        return self.top & 0xFF == self.chip.ram.id

    def _select_until_escape(self) -> bool:
        self.unselected = not self._is_named()
        return self.unselected

    def _exclude_until_escape(self) -> None:
        self.unselected |= self._is_named()

    def _identify(self) -> None:
        firmware = self.chip.firmware
        if firmware.builds:
            program, bootloader = firmware.builds
            revision = self.format(firmware.hardware_revision, 3, in_hex=False)
            self._reply_text("#", f"{self.letter} {program} B {bootloader} H {revision}")
