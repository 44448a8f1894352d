"""Commands that run a guided procedure."""

COMMANDS = {
    "test": "Test boards with a guided procedure.",
    "limits": "Print a procedure's limits as a file to edit.",
}
