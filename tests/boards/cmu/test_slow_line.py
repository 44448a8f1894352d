"""A string that is slow but clean, as on a simulator, gives the same answers later."""

from random import Random

import pytest

from cmutool.boards.cmu.driver.string import CmuString
from cmutool.boards.cmu.flash.bootloader import Download
from cmutool.boards.cmu.flash.image import parse_image
from cmutool.port import Port
from tests.boards.cmu.truth import FIRMWARES, Jig


class SlowPort(Port):
    """The host's time runs `times` as fast as the boards'. It is its own clock."""

    def __init__(self, jig, times):
        super().__init__("slow", self, [])
        self.inner, self.times = jig.port, times
        # Once these bytes have come back, everything stands still for a quarter of a second.
        self.pause_after = None
        self._seen = b""
        self._paused = self._pause_left = 0.0

    def now(self):
        return self.inner.clock.now() * self.times + self._paused

    def sleep(self, seconds):
        self.inner.clock.sleep((seconds - self._stand_still(seconds)) / self.times)

    def send_break(self, seconds):
        self.inner.send_break(seconds / self.times)

    def close(self):
        pass

    def _write(self, data):
        self.inner.write(data)

    def _read(self, deadline):
        self._stand_still(deadline - self.now() + 1e-9)
        if self._pause_left:
            return b""
        data = self.inner.read((deadline - self._paused) / self.times + 1e-9)
        self._seen += data
        if self.pause_after and self._seen.endswith(self.pause_after):
            self.pause_after, self._pause_left = None, 0.25
        return data

    def _stand_still(self, seconds):
        seconds = min(max(seconds, 0), self._pause_left)
        self._paused += seconds
        self._pause_left -= seconds
        return seconds


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_lone_slow_board_is_given_time_to_listen_again(firmware):
    string = CmuString(SlowPort(Jig(firmware, cmus=1), times=4))
    assert string.number(7) == 1
    cmu = string.board(7)
    assert cmu.calibrate("voltage_word", 3450, cmu.ram()).reading == pytest.approx(3450, abs=1)
    assert string.line.errors == 0


@pytest.mark.parametrize("firmware", ["early", "rev61"])
@pytest.mark.parametrize("times", [1.6, 4.5, 6, 8])
def test_bit_banged_boards_are_opened_at_paces_that_garble_spaced_bytes(firmware, times):
    assert CmuString(SlowPort(Jig(firmware, ids=[1, 2]), times)).last_id == 2


def test_a_string_at_the_wires_pace_is_not_taken_for_slow():
    assert CmuString(Jig(options="&latency=16").port).line.slowness == 1


def test_a_slow_clock_burst_is_waited_out():
    string = CmuString(SlowPort(Jig(ids=[1, 2]), times=4))
    string.board(1).start_clock_burst()
    assert string.board(2).value("id") == 2


@pytest.mark.parametrize(("firmware", "size"), [("rev61", 8192), ("rev64", 16384)])
def test_a_download_waits_for_a_slow_erase(firmware, size):
    jig = Jig(firmware, cmus=1)
    image = parse_image(Random(1).randbytes(size), "program.bin")
    assert Download(CmuString(SlowPort(jig, times=4)).line, image, lambda done: None, slowly=False).send()
    assert jig.boards[0].image == image.payload


def test_a_pause_among_the_stray_crs_loses_no_board_from_the_count():
    port = SlowPort(Jig("rev64", cmus=12), times=1)
    string = CmuString(port)
    port.pause_after = b"001\r\r\r\r"
    assert string.quick_count() == 12
    assert port.pause_after is None


def test_a_late_reply_leaves_its_blue_led_lit():
    jig = Jig("rev61", ids=[1, 2, 3])
    port = SlowPort(jig, times=1)
    string = CmuString(port)
    port.pause_after = b"2sv\r"
    string.line.light_blue_led(2)
    port.sleep(1)
    assert [jig.rig.observe("blue led", place) for place in (1, 2, 3)] == [False, True, False]
    assert port.pause_after is None


@pytest.mark.parametrize("firmware", FIRMWARES)
@pytest.mark.parametrize(("options", "seconds"), [("&delay=400", 18.5), ("&late=1", 10), ("&nul=1", 3)])
def test_replies_that_are_all_late_or_start_with_a_nul_are_no_errors(firmware, options, seconds):
    jig = Jig(firmware, options=options, ids=[1, 2, 3])
    started = jig.rig.clock.now()
    found = jig.run("scan", "--json").json
    assert ([board["id"] for board in found["boards"]], found["line_errors"]) == ([1, 2, 3], 0)
    # In the emulator's time.
    assert jig.rig.clock.now() - started < seconds

    # Only the JSON needs the fingerprints of chips that the record does not know.
    started = jig.rig.clock.now()
    assert "3 CMUs" in jig.run("scan").out
    assert jig.rig.clock.now() - started < min(seconds, 12.5)
