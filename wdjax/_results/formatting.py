"""Numbers for people to read."""

import math


def rounded(median: float, low: float, high: float) -> list[str]:
    """To the place of the smaller error's second digit."""
    smaller = min((error for error in (low, high) if error > 0), default=0.01)
    decimals = max(0, 1 - math.floor(math.log10(smaller)))
    return [f"{value:.{decimals}f}" for value in (median, low, high)]
