"""`monitor`, `monolith` and `wmonolith`: their checksums and their commands."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.common_commands import nothing
from firmware_stub.cmu.firmware import EARLY, REV61
from firmware_stub.cmu.interpreter import Command, pair
from firmware_stub.cmu.meter import signed
from firmware_stub.cmu.service.checksums import CRC_START, crc12, xor_of, xor_sum
from firmware_stub.cmu.service.harm import note_command
from firmware_stub.cmu.service.watching import Watching
from firmware_stub.cmu.stress import MONITOR, MONOLITH, STRESS, WMONOLITH, Rules, StressLog
from firmware_stub.cmu.wire import BACKSPACE, XOFF

_LARGEST_NUDGE, _NUDGE_COUNTS = 30, 10
_THRESHOLD_LETTERS = {"a": "alarm", "b": "bypass", "f": "full"}
# The BMU's current is forgotten when it has not been announced for so many periods.
_CURRENT_PERIODS = 9


class InService(Watching):
    def __init__(self, chip: Chip, rules: Rules) -> None:
        super().__init__(chip, rules)
        self.checksums = True
        # The firmware forgets to give these their starting value, until the end of the first line.
        self._sent_start = 0
        self._heard_start = 0 if rules is WMONOLITH or chip.firmware is REV61 else CRC_START
        self._written = self._erased = ""
        self._current_heard = self._lines = self._bad_lines = 0
        self.commands |= {
            "k": lambda: setattr(self, "checksums", not self.checksums),
            "K": self._kill_status,
            "q": self._show_log,
            "{": lambda: setattr(chip, "stress_log", StressLog()),
            "<": partial(self._find_extreme, "<", min, 0x7FFF),
            ">": partial(self._find_extreme, ">", max, 0x8000),
        }
        self.commands |= self._rev64_service() if chip.firmware.uart else self._older_service()
        if rules is not MONITOR:
            self.commands |= {"i": self._take_current, "Z": nothing, "f": nothing}

    def edit(self, byte: int) -> None:
        if byte == XOFF and not self.mute:
            self.chip.dangers.append("was muted")
        elif byte == BACKSPACE:
            self._erased += self.buffer[-1:].decode("latin-1")
        super().edit(byte)

    def accepted(self, line: str) -> str | None:
        self._lines += 1
        if not self.checksums or line.startswith(":"):
            return line
        if self.chip.firmware is EARLY:
            if xor_of(line + self._erased) == 0:
                return line[:-1]
        elif len(line) >= 2 and line[-2:] == crc12(line[:-2], self._heard_start):
            return line[:-2]
        self._bad_lines += 1
        return None

    def take_line(self, line: str) -> None:
        super().take_line(line)
        self._heard_start, self._erased = CRC_START, ""

    def write(self, text: str) -> None:
        self._written += text
        self.say(text)

    def end_line(self) -> None:
        checksum = xor_sum(self._written) if self.chip.firmware is EARLY else crc12(self._written, self._sent_start)
        self._written, self._sent_start = "", CRC_START
        self.say(checksum * self.checksums + "\r")

    def run_command(self, name: str) -> bool | None:
        note_command(self.chip, name, self.top)
        return super().run_command(name)

    def each_period(self) -> None:
        if self.periods - self._current_heard > _CURRENT_PERIODS:
            self.current = 0
        super().each_period()

    def store(self, field: str, number: int) -> None:
        """These programs keep no copy in RAM."""
        super().store(field, number)
        self.chip.save()
        self.chip.dangers.append(f"wrote its {field.replace('_', ' ')} to flash")
        saved = self.chip.flash == self.chip.ram
        self.chip.use(self.chip.flash or self.chip.ram)
        self.say("\\Done\r" if saved else "\\FAIL\r")

    def _older_service(self) -> dict[str, Command]:
        return {
            "p": lambda: self.reply("p", self.status & STRESS, 3),
            "r": lambda: self.reply("r", self.silent_periods, 3),
            "c": self._set_charging,
            "P": self._set_older_thresholds,
            "o": self._control_charger,
            "%": nothing,
        }

    def _rev64_service(self) -> dict[str, Command]:
        commands: dict[str, Command] = {
            "j": lambda: self.reply("j", self.status & STRESS, 3),
            "p": lambda: self.reply("p", self.status, 3, in_hex=True),
            pair("Rx"): lambda: self.reply("Rx", self.silent_periods, 3),
            pair("Th"): self._set_threshold,
            pair("Pp"): nothing,
            pair("Pw"): nothing,
        }
        if self.rules is MONITOR:
            only = self._for_letters
            commands |= {"r": self.read_value, "c": only("ni", self.calibrate), "w": only("incr", self.write_value)}
        elif self.rules is MONOLITH:
            commands |= {
                "r": self.read_value,
                "c": self.calibrate,
                "w": self._write_or_nudge,
                "W": lambda: self.reply("W", self.corrected_mv, 4),
                "O": lambda: self.reply("O", self.corrected_mv, 4),
                pair("Tc"): lambda: self.reply("Tc", self.resting_c, 2),
                pair("Er"): lambda: self.reply("Er", 65536 * self._bad_lines // self._lines, 5),
            }
        return commands

    def _for_letters(self, letters: str, command: Callable[[], None]) -> Command:
        return lambda: command() if chr(self.top & 0xFF) in letters else self.refuse()

    def _write_or_nudge(self) -> None:
        field, nudge = self.named_value(), signed(self.second, 16)
        if field and field.endswith("_word") and abs(nudge) <= _LARGEST_NUDGE:
            self.second = getattr(self.chip.ram, field) + _NUDGE_COUNTS * nudge
        self.write_value()

    def _kill_status(self) -> None:
        killed = not self.sends_status
        self.sends_status = not self.top
        self.leave_changed_bit(killed, 0x01)
        self._schedule()

    def _set_charging(self) -> None:
        before, self.charging = self.charging, bool(self.top)
        self.leave_changed_bit(before, 0x04)

    def _control_charger(self) -> None:
        """The transmitter goes over to a charger's 2400 baud."""
        self.chip.wrong_speed = 0.25 if self.top else None

    def _take_current(self) -> None:
        self.current, self._current_heard = signed(self.top, 16), self.periods

    def _set_threshold(self) -> None:
        letter, limits = chr(self.top & 0xFF), self.chip.thresholds
        if letter == "V":
            self.chip.thresholds = replace(limits, high_zero=self.third, high_step=self.second)
        elif letter in _THRESHOLD_LETTERS:
            self.chip.thresholds = replace(limits, **{_THRESHOLD_LETTERS[letter]: self.second})

    def _set_older_thresholds(self) -> None:
        """The numbers are the voltage at stress 7, and the step."""
        if self.top == ord("V"):
            step = self.second
            zero = self.third - 7 * step
            moved = {"high_zero": zero, "high_step": step, "bypass": zero + 6 * step, "full": zero + 5 * step}
            self.chip.thresholds = replace(self.chip.thresholds, **moved)

    def _show_log(self) -> None:
        log = self.chip.stress_log
        if log.stress >= self.top & 0xFF:
            fields = zip(vars(log).values(), (2, 1, 4, 4, 2, 2, 4), strict=True)
            self.reply_text("q", "".join(self.format(value, digits, in_hex=False) + " " for value, digits in fields))

    def _find_extreme(self, command: str, pick: Callable[[int, int], int], unbeaten: int) -> None:
        """The stack carries an ID, a letter and a value from board to board."""

        def start() -> None:
            self.third, self.second, self.top = 0, self.top, unbeaten

        def carry_on() -> None:
            holder, letter, best = self.third, chr(self.second & 0x7F), signed(self.top, 16)
            own, digits = {
                "v": (self.corrected_mv, 4),
                "t": (self.resting_c, 2),
                "p": (self.status & STRESS, 2),
                "q": (self.chip.stress_log.stress, 2),
            }.get(letter, (best, 1))
            if pick(own, best) != best:
                holder, best = self.chip.ram.id, own
            self.write(f"{self.format(holder, 3, self.hex_output)}'{letter} ")
            self.write(self.format(best, digits, self.hex_output) + command)
            self.end_line()

        self.relay(start, carry_on)
