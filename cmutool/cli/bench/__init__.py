"""Commands that set up and check the bench."""

COMMANDS = {
    "ports": "List the serial ports.",
    "bench": "Check a bench file by reading each instrument.",
    "emulate": "Serve emulated boards or instruments.",
}
