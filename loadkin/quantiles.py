"""The seven quantiles that every forecast has, and the names of further ones."""

_LEVEL_DECIMALS = 6


def rounded_level(level: float) -> float:
    """Rounds a level to the digits that its name can show."""
    return round(level, _LEVEL_DECIMALS)


def quantile_name(level: float) -> str:
    """The level 0.1 is `q10`, and 0.025 is `q025`."""
    return "q" + f"{level:.{_LEVEL_DECIMALS}f}"[2:].rstrip("0").ljust(2, "0")


LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
QUANTILE_NAMES = [quantile_name(level) for level in LEVELS]
MEDIAN = LEVELS.index(0.5)
BOUND_NAMES = ["lower_bound", "upper_bound"]
"""The stored columns between which every quantile of a row lies, however far out in a tail."""

KWH_DECIMALS = 6  # Below what any meter resolves. It keeps the CSV short, and equal values equal.
