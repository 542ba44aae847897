"""The seven quantiles that every forecast has."""

LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
QUANTILE_NAMES = [f"q{round(level * 100):02d}" for level in LEVELS]
MEDIAN = LEVELS.index(0.5)

KWH_DECIMALS = 6  # Below what any meter resolves. It keeps the CSV short, and a load equal to a quantile equal to it.
