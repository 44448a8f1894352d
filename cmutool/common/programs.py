"""The name of the CMU's test program, which both the boards' code and the reports show."""

TESTICAL = "testical"


def program_name(program: str) -> str:
    """Return a program's name as it is written in messages."""
    if program == TESTICAL:
        return "TestICal"
    return program
