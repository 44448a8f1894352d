"""What the views share."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.text import Text

from cmutool.screen import table
from cmutool.text import printable


def say(console: Console, text: str, style: str = "") -> None:
    console.print(Text(printable(text), style))


def heading(console: Console, text: str) -> None:
    console.print()
    say(console, text, "bold")


def section(
    console: Console, title: str, headers: Sequence[str], rows: Iterable[Sequence[object]], right: Sequence[str] = ()
) -> None:
    """Leaves out columns that are empty, and itself if there are no rows."""
    rows = list(rows)
    if not rows:
        return
    if title:
        heading(console, title)
    kept = [n for n in range(len(headers)) if any(row[n] != "" for row in rows)]
    console.print(table([headers[n] for n in kept], ([row[n] for n in kept] for row in rows), right))
