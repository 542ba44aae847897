"""Load profiles: what the long-term model learns of a series, and what a donor passes on."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from loadkin.features.drivers import DRIVERS
from loadkin.longterm.seasons import POINTS

NORMAL_SCORES = np.linspace(-4, 4, 161, dtype=np.float32)
GENERIC_FILE = Path(__file__).with_name("generic_profiles.npz")
GENERIC_POINTS = POINTS // 2
_ARRAYS = ("size", "year", "slopes", "noise", "tails", "volatility")


@dataclass(frozen=True)
class LoadProfiles:
    """Each array has a row for each series. All loads but `size` are relative to it."""

    series: pd.DataFrame
    """Rows of `meters`. Those of generic profiles have only a `carrier` and a `kind`."""
    size: np.ndarray
    """The mean absolute load of a year, in kWh an hour."""
    year: np.ndarray
    """[series, points, 7, 24] the load of ordinary days in normal weather."""
    slopes: np.ndarray
    """[series, drivers, 24] the weather sensitivity. It is NaN for a series that has had no weather."""
    noise: np.ndarray
    """[series, 2, 24] the standard deviation of an hour about the profile, on working days and on days off."""
    tails: np.ndarray
    """[series, scores] that noise at each of the `NORMAL_SCORES`, in standard deviations."""
    volatility: np.ndarray
    """How far a week's level usually lies from that of the weeks around it."""
    closures: pd.DataFrame
    """By the name of a special day, how far it brings the load towards that of a Sunday; NaN if unknown."""

    def __len__(self) -> int:
        return len(self.series)

    @property
    def is_generic(self) -> bool:
        return "meter_id" not in self.series

    @classmethod
    def flat(cls) -> "LoadProfiles":
        """A constant load, from which the generic profiles are fitted."""
        shapes = [(1,), (1, POINTS, 7, 24), (1, len(DRIVERS), 24), (1, 2, 24), (1, 1), (1,)]
        values: list[float | np.ndarray] = [1, 1, 0, 0.2, NORMAL_SCORES, 0.05]
        arrays = [np.full(shape, value, np.float32) for shape, value in zip(shapes, values, strict=True)]
        return cls._of(pd.DataFrame({"carrier": [""], "kind": [""]}), arrays, pd.DataFrame(index=[0]))

    @classmethod
    def joined(cls, pieces: Sequence["LoadProfiles"]) -> "LoadProfiles":
        return cls._of(
            pd.concat([piece.series for piece in pieces], ignore_index=True),
            [np.concatenate([getattr(piece, name) for piece in pieces]) for name in _ARRAYS],
            pd.concat([piece.closures for piece in pieces], ignore_index=True),
        )

    def take(self, rows: np.ndarray) -> "LoadProfiles":
        series, closures = (frame.iloc[rows].reset_index(drop=True) for frame in (self.series, self.closures))
        return self._of(series, [getattr(self, name)[rows] for name in _ARRAYS], closures)

    def mixed(self, weights: np.ndarray, series: pd.DataFrame) -> "LoadProfiles":
        """The means by these [series, profiles] weights. What no profile knows stays NaN."""
        closures = pd.DataFrame(_weighted_mean(weights, self.closures.to_numpy(np.float32)))
        arrays = [_weighted_mean(weights, getattr(self, name)) for name in _ARRAYS]
        return self._of(series, arrays, closures.set_axis(self.closures.columns, axis=1))

    def save_as_generic(self, path: Path) -> None:
        """Every other point of the year is kept, in half precision, so that the package stays small.

        Closures are left out, since a holiday of one country says little about one of that name in another.
        """
        thinned = replace(self, year=self.year[:, :: POINTS // GENERIC_POINTS])
        arrays = {name: getattr(thinned, name).astype(np.float16) for name in _ARRAYS}
        series = json.dumps(self.series.to_dict("list"))
        np.savez_compressed(path, allow_pickle=False, series=series, **arrays)

    @classmethod
    def _of(cls, series: pd.DataFrame, arrays: Sequence[np.ndarray], closures: pd.DataFrame) -> "LoadProfiles":
        return cls(series=series, closures=closures, **dict(zip(_ARRAYS, arrays, strict=True)))


@cache
def generic_profiles(carrier: str) -> LoadProfiles:
    """The shipped profiles of a carrier. Gas and heating share theirs, and cooling takes those of electricity."""
    with np.load(GENERIC_FILE) as stored:
        series = pd.DataFrame(json.loads(str(stored["series"])))
        arrays = {name: stored[name].astype(np.float32) for name in _ARRAYS}
    doubled = arrays["year"].repeat(POINTS // GENERIC_POINTS, axis=1)
    arrays["year"] = (doubled + np.roll(doubled, -1, axis=1)) / 2
    profiles = LoadProfiles(series=series, closures=pd.DataFrame(index=series.index), **arrays)
    return profiles.take(np.flatnonzero((profiles.series.carrier == "heating") == (carrier in ("gas", "heating"))))


def _weighted_mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    if known.all():
        return np.tensordot(weights / weights.sum(axis=1, keepdims=True), values, 1)
    with np.errstate(invalid="ignore"):
        return np.tensordot(weights, np.nan_to_num(values), 1) / np.tensordot(weights, known.astype(np.float32), 1)
