"""Commands that read the record."""

COMMANDS = {
    "runs": "List the recorded runs, or one board's history.",
    "report": "Show a run, or write it as HTML.",
    "export": "Write a run as JSON, CSV or JUnit XML.",
    "stats": "Show yield, failures and each measurement's spread.",
}
