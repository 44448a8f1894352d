"""What a board is running, and how resets, passwords and downloads change that."""

from firmware_stub.cmu.chip import Chip
from firmware_stub.cmu.firmware import ERASED, REV61, REV64
from firmware_stub.cmu.images import program_in
from firmware_stub.cmu.program import Bootloader, Bystander, Download, Program
from firmware_stub.cmu.service.bmu import BMU_ID, Bmu
from firmware_stub.cmu.service.program import InService
from firmware_stub.cmu.service.watching import SILENT_PERIODS
from firmware_stub.cmu.stress import IN_SERVICE, LEFTOVER, LOW_VOLTAGE, MONOLITH, garbage_log, zeroed_log
from firmware_stub.cmu.testical import start_testical
from firmware_stub.cmu.wire import FRAME

PROGRAMS = ("testical", *IN_SERVICE, "bootloader")
RESET_REASONS = {"power": 0x06, "break": 0x0A, "download": 0x09, "watchdog": 0x03}
_PASSWORD_START = REV61.password[:-1]
_SLOWEST_FIRST_STATUS_S = 10.0
# How often the older `monitor` fails to pass a break on.
_BREAK_LOST = 0.5


class Software:
    def __init__(self, chip: Chip, program: str) -> None:
        self.chip = chip
        self.program = program
        self.image: bytes | None = None
        self.running: Program = Bootloader(chip)
        self.password_matched = 0
        self._ram_left_by = program
        # Any rev64 board with the BMU's ID takes itself for one. An older BMU is another board.
        self.can_be_bmu = chip.firmware.uart

    @property
    def in_service(self) -> bool:
        return self.program in IN_SERVICE

    def power_on(self, at_once: bool) -> None:
        chip = self.chip
        chip.reset_count = chip.random.randrange(0x10000)
        chip.reset_reasons = bytearray(chip.random.randbytes(16))
        if self.in_service:
            self._spoil_log()
        chip.thresholds = MONOLITH.thresholds if self.program == "monolith" else LEFTOVER
        if not at_once:
            self._boot()
        self._start("power")

    def reset(self) -> None:
        if self.in_service:
            self.chip.dangers.append("was reset by a break")
        self._boot()
        self._start("break")

    def hear(self, byte: int) -> None:
        program = self.running
        program.hear(byte)
        if program.ended == "crash":
            self.running = Bootloader(self.chip)
        elif program.ended == "restart":
            self.chip.halt(self.chip.time)
            self.reset()
        elif isinstance(program, Download):
            if program.complete:
                self._finish_download(program)
        elif isinstance(program, Bystander):
            if not program.bytes_left:
                self.running = program.interrupted
                self.running.resume()
        elif self.password_matched == len(_PASSWORD_START) and not (program.queues_input and byte & 0x80):
            self.password_matched = 0
            self._end_password(_PASSWORD_START + bytes([byte]))
        elif not (program.queues_input and byte & 0x80):
            self.password_matched = (self.password_matched + 1) * (byte == _PASSWORD_START[self.password_matched])

    def _end_password(self, password: bytes) -> None:
        chip, program = self.chip, self.running
        other = REV61 if chip.firmware.uart else REV64
        if not program.takes_passwords:
            return
        if password == chip.firmware.password:
            if program.queues_input:
                self._leave_service()
            self.program, self.running = "bootloader", Download(chip)
        elif password == other.password and (chip.firmware.uart or (program.queues_input and chip.firmware is REV61)):
            if program.queues_input:
                chip.dangers.append("stopped measuring at the other family's password")
            self.running = Bystander(chip, program, other.image_bytes)

    def _leave_service(self) -> None:
        chip = self.chip
        chip.dangers.append("erased its program")
        chip.set_pins(bypass=False, red=False)
        # rev64 does not wait for its queue to empty. Only what is in the UART's two registers still leaves.
        while chip.firmware.uart and chip.sent and chip.sent[-1][0] > chip.time + 1.5 * FRAME:
            chip.line_free = chip.sent.pop()[0]

    def _finish_download(self, download: Download) -> None:
        chip = self.chip
        if not download.checksum_good:
            self.running = Bootloader(chip)
            return
        self.image = bytes(download.buffer)
        self.program = program_in(self.image)
        chip.set_pins(blue=False, red=False, bypass=False, muted=False, pulled_down=False)
        if self.in_service and self.program != self._ram_left_by:
            chip.thresholds = LEFTOVER
            self._spoil_log()
        self._start("download" if chip.firmware.uart else "break")
        if isinstance(program := self.running, InService) and chip.firmware.uart:
            # The count by which it times its measurements ran on during the download.
            longest = _SLOWEST_FIRST_STATUS_S - SILENT_PERIODS * program.period
            program.measure_from(chip.time + chip.random.uniform(0, longest))
        if self.program == "monolith":
            # Its first measurement comes before the first conversion has ended.
            chip.stress_log.note_reading(LOW_VOLTAGE, 6)
            chip.stress_log.note_stress(87, LOW_VOLTAGE)

    def _spoil_log(self) -> None:
        """The simulator on which the transcripts were recorded starts with zeros in RAM."""
        self.chip.stress_log = zeroed_log() if self.chip.hardware.pinned else garbage_log(self.chip.random)

    def _boot(self) -> None:
        chip = self.chip
        chip.time += chip.firmware.boot_s
        lost = self.running.queues_input and not chip.firmware.uart and chip.random.random() < _BREAK_LOST
        if chip.flash and chip.flash.id != BMU_ID and not lost:
            chip.send_break()

    def _start(self, reason: str) -> None:
        chip = self.chip
        chip.log_reset(RESET_REASONS[reason])
        self.password_matched = 0
        if self.program == "bootloader":
            self.running = Bootloader(chip)
            return
        self._ram_left_by = self.program
        if rules := IN_SERVICE.get(self.program):
            # Only TestICal has defaults, so an `early` board that was never saved loses its baud rate.
            chip.use(chip.flash or ERASED)
            if rules is not MONOLITH:
                chip.thresholds = rules.thresholds
            self.running = (Bmu if self.can_be_bmu and chip.ram.id == BMU_ID else InService)(chip, rules)
        else:
            chip.use(chip.flash or chip.defaults)
            self.running = start_testical(chip)
