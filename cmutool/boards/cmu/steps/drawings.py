"""Where the probe goes, in plain ASCII, small enough to share an 80x24 screen with the instructions.

Only the revision 64 board's layout is known. For the others these are sketches of what the workshop's sheet says.
"""

from cmutool.boards.cmu.parts import REV64_PARTS
from cmutool.procedure import Settings

BENCH = """\
  supply + ---( A )---+-- jig ------+       ( A ) the ammeter
                      |  white o----( V )   ( V ) the precise meter
  supply - -----------+-- bolt -----+"""

JIG = """\
        north: TX   +---+   +---+   +---+
                    | 1 |   | 2 |   | 3 |  ...    seen from above
        south: RX   +---+   +---+   +---+"""

JTAG_PLUS = """\
  the four JTAG holes:   o  o  o  o
  (not to scale)                  ^ JTAG+"""

JTAG_PLUG = """\
  the four JTAG holes:  [o] o  o  o      [o] is the square pad
  (not to scale)         |  |  |  |
  the plug:             [________red]"""

PADS = """\
  (not to scale)   +-----------------------+
   red probe ----> | + pad           - pad | <---- black probe
                   +-----------------------+       on the pads, not the clips"""

LINK_IN = """\
  (not to scale)   LI o----- a short wire -----o ground, the - pad"""

BEEPER_PIN = """\
  (not to scale)    .--------.
                   ( beeper   )
                    '-o----o-'    try one pin, then the other:
                      ^    ^      the active one shows a frequency"""

CLOCK_HOLE = """\
  P3, at the north end:   o  o  o
  (not to scale)          ^ TX-"""

IN_SERIES = """\
  (not to scale)   supply lead ---( mA )--- clip | CMU | clip --- supply lead"""

_OLD_INPUT = """\
            north (TX)
  +--------------------------+   (not to scale)
  |                   o---o  |
  |                   |OP1|  |
  |          tip ---> o---o  |
  +--------------------------+
            south (RX)"""

_OLD_OUTPUT = """\
  P3, at the north end:   o  o  o     (not to scale)
                          ^ tip"""

_OLD_CHIP = """\
  (not to scale)    _|_|_|_|_
                   |   U1    | <--- aim at the middle of the chip
                   '-|-|-|-|-'"""

_MM_A_COLUMN, _MM_A_ROW = 1.0, 5.0
_COLUMNS, _ROWS = 43, 7
_LANDMARKS = ("U1", "SG1", "C1", "OP1", "P2", "P3")


def signal_in(settings: Settings) -> str:
    if settings.firmware != "rev64":
        return _OLD_INPUT
    return rev64_board({"D9": "blue LED", "D8": "yellow-green LED"}, "the letters BK are at this end")


def signal_out(settings: Settings) -> str:
    return rev64_board({"P3": "the output"}) if settings.firmware == "rev64" else _OLD_OUTPUT


def chip(settings: Settings) -> str:
    return rev64_board({"U1": "aim here"}) if settings.firmware == "rev64" else _OLD_CHIP


def yellow_led(settings: Settings) -> str:
    return rev64_board({"D2": "yellow LED"}) if settings.firmware == "rev64" else ""


def red_led(settings: Settings) -> str:
    return rev64_board({"D16": "red LED"}) if settings.firmware == "rev64" else ""


def rev64_board(marked: dict[str, str], at_south: str = "") -> str:
    """The board from the parts' side, to scale, with some parts marked and explained."""
    rows = [[" "] * _COLUMNS for _ in range(_ROWS)]
    notes = [""] * _ROWS
    for part in (part for part in REV64_PARTS if part.name in (*_LANDMARKS, *marked)):
        text = f"[{part.name}]" if part.name in marked else part.name
        row = _ROWS // 2 - round(part.y / _MM_A_ROW)
        column = _COLUMNS // 2 + round(part.x / _MM_A_COLUMN) - len(text) // 2
        rows[row][column : column + len(text)] = text
        if part.name in marked:
            notes[row] = f"  {text} {marked[part.name]}"
    lines = [f"  |{''.join(row)}|{note}" for row, note in zip(rows, notes, strict=True)]
    north, south = (f"  +{f' {end} ':-^{_COLUMNS}}+" for end in ("north", "south"))
    return "\n".join([north, *lines, f"{south}  {at_south}".rstrip()])
