"""`profile`: the median of the last five working days, or of the last five days off."""

import numpy as np

from loadkin.methods.baseline import Baseline

_DAYS = 5


def same_kind_of_day(earlier: np.ndarray, day_off: np.ndarray, day: int) -> np.ndarray:
    alike = (day_off[:, :day] == day_off[:, [day]])[..., None] & np.isfinite(earlier)
    taken = alike & (alike[:, ::-1].cumsum(axis=1, dtype=np.int16)[:, ::-1] <= _DAYS)
    ordered = np.sort(np.where(taken, earlier, np.nan), axis=1)  # Far quicker than nanmedian.
    count = taken.sum(axis=1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=1)
    return np.take_along_axis(ordered, middle, axis=1).mean(axis=1)


METHOD = Baseline("profile", same_kind_of_day)
