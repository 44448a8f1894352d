"""What a certificate says about a reference that the cross-check doubted, or had nothing to compare with."""

from cmutool.boards.cmu.calibration.cross_check import NOT_CROSS_CHECKED, CrossCheck


def caveat_for(result: CrossCheck, board: int, forced_with: str) -> str:
    """Return what a certificate must say about a reference that is used without being measured again, or "".

    `forced_with` names the option that lets a doubted one be used.
    """
    if board in result.unchecked:
        return NOT_CROSS_CHECKED
    if board in result.suspects and board not in result.may_have_drifted:
        return forced_caveat(result.suspects[board], forced_with)
    return ""


def forced_caveat(reason: str, forced_with: str) -> str:
    """Return the caveat for a reference that was doubted for this reason, and used all the same."""
    return f"A doubted reading was used, with {forced_with}. {reason}"
