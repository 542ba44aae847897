"""`last-week`: the same clock hour on the latest such weekday, else on the latest day."""

import numpy as np

from loadkin.methods.baseline import Baseline, latest


def same_weekday(earlier: np.ndarray, day_off: np.ndarray, day: int) -> np.ndarray:
    return latest(earlier[:, day % 7 :: 7])


METHOD = Baseline("last-week", same_weekday)
