"""Numbers for people to read."""

import math

LEAST_CHANCE = 0.01  # of another past than a quiet one; a smaller one is not worth a line


def rounded(median: float, low: float, high: float) -> list[str]:
    """To the place of the smaller error's second digit."""
    smaller = min((error for error in (low, high) if error > 0), default=0.01)
    decimals = max(0, 1 - math.floor(math.log10(smaller)))
    return [f"{value:.{decimals}f}" for value in (median, low, high)]


def lower_limit(value: float) -> str:
    """Return two digits of a lower limit, rounded down so that it still holds."""
    decimals = max(0, 1 - math.floor(math.log10(value)))
    return f"{math.floor(value * 10**decimals) / 10**decimals:.{decimals}f}"


def percent(chance: float) -> str:
    if chance < 0.005:
        return "under 1%"
    return "over 99%" if chance > 0.995 else f"{chance:.0%}"
