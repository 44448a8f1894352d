"""The line editor and the postfix language, which TestICal and the in-service programs share."""

import re
from collections.abc import Callable

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.meter import signed
from firmware_stub.cmu.program import Program
from firmware_stub.cmu.wire import BACKSPACE, CR, ESC, LF, XOFF, XON

# A command that returns True ends the line.
Command = Callable[[], bool | None]

_DIGITS = {char: int(char, 16) for char in "0123456789ABCDEF"}
_CHARACTER_S = 10e-6
_NUMBER_S = 150e-6
_LONGEST_RUN = 256
_MODBUS_BMU, _MODBUS_ALL = 100, 99
_MODBUS_REPLY_LENGTH = 13


def pair(letters: str) -> str:
    """The key of a two-letter command. rev64 looks it up by a hash, so several spellings run each."""
    first, second = (ord(letter) & 0x1F for letter in letters)
    return f"{(first - 8 if first > 16 else first) & 15}/{(3 if second == 1 else second) & 7}"


class Interpreter(Program):
    """The stack is three registers. Commands do not pop, and many leave their working values in them."""

    def __init__(self, chip: Chip) -> None:
        super().__init__(chip)
        self.top = self.second = self.third = 0
        self.mute = self.unselected = self.hex_output = self.repeats_replies = False
        self._hex_input = self._modbus = False
        # The buffer is never wiped, so a line that skips its own end runs on into what is left of earlier ones.
        self._memory = ""
        self._unread: list[str] = []
        self.commands: dict[str, Command] = {
            "\\": lambda: True,
            "$": lambda: setattr(self, "_hex_input", True),
            "'": lambda: self.push(ord(self.next_character())),
            "`": self._execute,
            ":": self._modbus_request,
            "-": lambda: setattr(self, "top", -self.top & 0xFFFF),
            "h": lambda: setattr(self, "hex_output", True),
            "d": lambda: setattr(self, "hex_output", False),
            "s": lambda: not self._is_named(),
            "S": self._is_named,
            "x": self._select_until_escape,
            "X": self._exclude_until_escape,
        }

    @property
    def echoes(self) -> bool:
        return not self.mute

    def hear(self, byte: int) -> None:
        if self.echoes or byte == XON:
            self.chip.echo(byte)
            if self.chip.pins.blue:
                self.chip.set_pins(blue=False)
        self.edit(byte)

    def room(self) -> int:
        return 0 if self.mute or self.chip.pins.blue else _LONGEST_RUN - len(self.buffer)

    def edit(self, byte: int) -> None:
        line, longest = self.buffer, self.chip.firmware.line_length
        if byte == CR:
            self.take_line(line[: longest + 1].decode("latin-1"))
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

    def accepted(self, line: str) -> str | None:
        """The commands in a line, or None if it is to be ignored."""
        return line

    def next_character(self) -> str:
        return self._unread.pop() if self._unread else "\\"

    def unread(self, text: str) -> None:
        """Makes `text` the next characters to be run."""
        self._unread += reversed(text)

    def push(self, number: int) -> None:
        self.top, self.second, self.third = number & 0xFFFF, self.top, self.second

    def drop(self) -> None:
        self.top, self.second = self.second, self.third

    def format(self, number: int, digits: int, in_hex: bool) -> str:
        """Leading digits that do not fit are dropped. Printing leaves the width and the base on the stack."""
        self.chip.time += _NUMBER_S
        if in_hex:
            self.top, self.second = max(2, digits - 1 & 0xFFFF), 16
            return "$" + f"{number & 0xFFFF:04X}"[-self.top :]
        self.top, self.second = digits, 10
        number = signed(number, 16)
        return "-" * (number < 0) + f"{abs(number):05}"[max(0, 5 - digits) :]

    def reply(self, tag: str, number: int, digits: int, in_hex: bool = False) -> None:
        text = self.format(number, digits, in_hex or self.hex_output)
        if self._modbus:
            body = bytes([_MODBUS_BMU if self.chip.ram.id == 255 else self.chip.ram.id, 3, 2])
            body += (number & 0xFFFF).to_bytes(2, "big")
            self.say(f":{body.hex().upper()}{-sum(body) & 0xFF:02X}\r\n")
        else:
            self.reply_text(tag, text)

    def reply_text(self, tag: str, text: str) -> None:
        if not self.queues_input:
            self.chip.time += self.chip.firmware.before_reply_s
        self.write(f"\\{self.chip.ram.id:03}:{tag} {text}")
        self.end_line()
        if not self.chip.firmware.uart:
            self.chip.set_pins(blue=True)

    def say(self, text: str) -> None:
        """Sends text that no checksum covers."""
        self.chip.say(text.encode("latin-1"))

    def write(self, text: str) -> None:
        """Sends part of a line that `end_line` will finish."""
        self.say(text)

    def end_line(self) -> None:
        self.say("\r")

    def run_command(self, name: str) -> bool | None:
        return self.commands[name]()

    def take_line(self, line: str) -> None:
        commands = None
        if len(line) <= self.chip.firmware.line_length:
            if self.repeats_replies and line[:1] == "\\":
                self.say(line + "\r")
            elif self.repeats_replies and line[:1] == ":" and len(line) == _MODBUS_REPLY_LENGTH:
                self.say(line + "\r\n")
            commands = self.accepted(line)
        if commands is not None:
            # rev64 ends a line twice, since the first may be taken for half a command.
            line = commands + "\\" * (2 if self.chip.firmware.uart else 1)
        self._memory = line + self._memory[len(line) :]
        if commands is not None and not self.unselected and line[0] != "\\":
            self._run(self._memory)

    def _run(self, text: str) -> None:
        two_letters = self.chip.firmware.uart
        self._unread = list(reversed(text))
        number: int | None = None
        while True:
            name = self.next_character()
            self.chip.time += _CHARACTER_S
            if name in _DIGITS and (name <= "9" or self._hex_input or not two_letters):
                number = (number or 0) * (16 if self._hex_input else 10) + _DIGITS[name]
                continue
            if number is not None:
                self.push(number)
                number, self._hex_input = None, False
            if two_letters and name > " " and name not in self.commands:
                while (second := self.next_character()) <= " ":
                    pass
                name = pair(name + second)
            if name in self.commands and self.run_command(name):
                break
        self._modbus = False

    def _execute(self) -> bool:
        name = chr(self.top & 0xFF)
        self.drop()
        self.unread(name)
        # The real board would run this command for ever.
        return name == "`"

    def _modbus_request(self) -> bool:
        """A register's address is a command and its number. Anything else after a colon is dropped."""
        packet = "".join(reversed(self._unread)).partition("\\")[0]
        if not re.fullmatch("[0-9A-F]{14}", packet) or sum(fields := bytes.fromhex(packet)) & 0xFF:
            return True
        device, _, number, command, *_ = fields
        selection = " " if device == _MODBUS_ALL else "s"
        self._modbus = True
        self._unread.clear()
        self.unread(f"{255 if device == _MODBUS_BMU else device}{selection}{number} {command}`")
        return False

    def _is_named(self) -> bool:
        return self.top & 0xFF == self.chip.ram.id

    def _select_until_escape(self) -> bool:
        self.unselected = not self._is_named()
        return self.unselected

    def _exclude_until_escape(self) -> None:
        self.unselected |= self._is_named()
