"""Commands that set up and check the bench."""

COMMANDS = {
    "setup": "Save the port, operator, bench, limits and record.",
    "ports": "List the serial ports.",
    "bench": "Check a bench file by reading each instrument.",
    "examples": "Copy out example bench files, recipes and procedures.",
    "emulate": "Serve emulated boards or instruments.",
}
