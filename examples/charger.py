"""A charger board on a 12 V supply. It answers lines of text on a serial port."""

from cmutool.procedure import Context, Do, Fixture, Number, Power, Procedure, SerialLine, Setup, Sheet, limit


class Charger(Fixture):
    def __init__(self, setup: Setup) -> None:
        self.line = SerialLine(setup, baud=115200)

    def make_safe(self) -> None:
        self.line.send("OUT 0")


sheet = Sheet[Charger]()
OUTPUT = limit("output_v", 4.15, 4.25, "V", "The output, with no load")
ERROR = limit("error_v", -0.02, 0.02, "V", "The board's own reading less the meter's")


@sheet.step("on", "Connect the board", judges=False)
def power_up(at: Context[Charger]) -> None:
    at.ask(Do(f"With the supply off, connect board {at.board} to it and to the serial port."))
    at.ask(Power("Switch the supply on at 12 V, limited to 0.5 A.", volts=12, amps=0.5))


@sheet.step("1", "It answers")
def answers(at: Context[Charger]) -> None:
    at.verify("names itself", at.fixture.line.query("ID?").startswith("CHARGER"))


@sheet.step("2", "Its output", needs=["1"])
def output(at: Context[Charger]) -> None:
    line = at.fixture.line
    line.send("OUT 1")
    try:
        meter = at.measure(Number("Voltage at J2", quantity="output voltage", unit="V", limit=at.settings[OUTPUT]))
        at.check("reading error", round(float(line.query("V?")) - meter, 4), ERROR)
    finally:
        line.send("OUT 0")


@sheet.step("off", "Switch off", judges=False)
def power_down(at: Context[Charger]) -> None:
    at.ask(Power("Switch the supply off.", volts=0))


PROCEDURE = Procedure(
    "charger",
    "Charger board",
    sheet,
    version="1.0",
    needs_port=True,
    open=Charger,
    quantities={"output voltage": "V"},
)
