"""Commands about the record."""

COMMANDS = {
    "runs": "List the recorded runs.",
    "report": "Show a run, or write its report, stickers and certificates.",
    "repairs": "List the boards that wait for repair.",
    "history": "Show one board's runs, failures, repairs and drift.",
    "label": "Give a board a label, or correct it.",
    "export": "Write a run as JSON, CSV, a workbook, JUnit XML or a wire log.",
    "stats": "Show yield, failures and each measurement's spread.",
}
