"""From the portfolio to the columns that a network reads: scaled loads first, then calendar and weather."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from loadkin.features.portfolio import Portfolio

Scaling = Literal["z-score", "min-max"]

CLOCK = ("hour_sin", "hour_cos", "weekday_sin", "weekday_cos", "day_off")
WEEKDAYS = tuple(f"weekday={number}" for number in range(7))
SEASONS = tuple(f"season={number}" for number in range(4))
MEAN_BY = "mean_by_"
"""This prefix turns the name of a calendar category into that of its Bayesian target encoding."""

_CATEGORY_SIZES = {"hour": 24, "weekday": 7, "month": 12, "season": 4, "holiday": 2, "day_off": 2}
# Fixed, since the few days of a new meter say little of how far the weather will range.
_WEATHER_SPREADS = {
    "air_temperature_c": 10.0,
    "dew_point_c": 10.0,
    "relative_humidity_pct": 25.0,
    "pressure_hpa": 20.0,
    "wind_speed_m_s": 5.0,
    "ghi_w_m2": 400.0,
}
_LEAST_WEATHER_SHARE = 0.5  # Of the hours with load. With less, a column would be mostly filling.
_PRIOR_DAYS = 2  # A category seen on this many days is trusted as much as the overall mean.
_INPUT_LIMIT = 10.0  # Scaled inputs beyond this would only saturate the network.


@dataclass(frozen=True)
class Encoding:
    """What was learnt about one meter's columns. All fields are JSON values."""

    carriers: list[str]
    centres: list[float]
    spreads: list[float]
    columns: list[str]
    weather_centres: dict[str, float]
    category_means: dict[str, list[float]]

    def of_deviations(self, deviations: np.ndarray) -> "Encoding":
        """Returns the encoding for loads that are these deviations from the starting profile, [carriers, hours].

        Zero stays zero.
        """
        spreads = [
            scale_of(np.r_[carrier_deviations, -carrier_deviations, 0], "z-score")[1]
            for carrier_deviations in deviations
        ]
        return replace(self, centres=[0.0] * len(spreads), spreads=spreads)

    def scaled_load(self, portfolio: Portfolio, meter_id: str) -> np.ndarray:
        """[times, carriers], NaN where unknown and from the issue time on."""
        load = np.full((len(portfolio.times), len(self.carriers)), np.nan, np.float32)
        for place, carrier in enumerate(self.carriers):
            if (row := portfolio.rows.get((meter_id, carrier))) is not None:
                load[: portfolio.now, place] = (portfolio.load[row] - self.centres[place]) / self.spreads[place]
        return load

    def inputs(self, portfolio: Portfolio, row: int) -> np.ndarray:
        """[times, carriers + columns] with no gaps. No hour depends on a later one."""
        load = self.scaled_load(portfolio, portfolio.keys[row][0])
        columns = [self._column(portfolio, row, name) for name in self.columns]
        return fill_from_earlier_days(np.column_stack([load, *columns])).clip(-_INPUT_LIMIT, _INPUT_LIMIT)

    def _column(self, portfolio: Portfolio, row: int, name: str) -> np.ndarray:
        if name in self.category_means:
            return np.array(self.category_means[name])[_category(portfolio, row, name.removeprefix(MEAN_BY))]
        values = column(portfolio, row, name)
        return (values - self.weather_centres[name]) / _WEATHER_SPREADS[name] if name in _WEATHER_SPREADS else values


def fit_encoding(
    portfolio: Portfolio, rows: Sequence[int], columns: Sequence[str], scaling: Scaling, held_out: np.ndarray
) -> Encoding:
    """Fits the encoding for some carriers of one meter.

    Target encodings leave out the held-out hours, whose load they would betray.
    """
    centres, spreads = zip(*(scale_of(portfolio.load[row], scaling) for row in rows), strict=True)
    first = rows[0]
    known = np.isfinite(portfolio.load[first])
    weather_centres = {}
    for name in filter(_WEATHER_SPREADS.__contains__, columns):
        values = column(portfolio, first, name)[: portfolio.now][known]
        weather_centres[name] = float(np.nanmean(values)) if np.isfinite(values).any() else 0.0
    hours = np.flatnonzero(known & ~held_out)
    load = (portfolio.load[first, hours] - centres[0]) / spreads[0]
    days = portfolio.calendar.day[portfolio.calendar_rows[first], hours]
    means = {}
    for name in columns:
        if name.startswith(MEAN_BY):
            category = name.removeprefix(MEAN_BY)
            codes = _category(portfolio, first, category)[hours]
            means[name] = target_encoding(load, codes, days, _CATEGORY_SIZES[category]).tolist()
    carriers = [portfolio.keys[row][1] for row in rows]
    return Encoding(carriers, list(centres), list(spreads), list(columns), weather_centres, means)


def scale_of(load: np.ndarray, scaling: Scaling) -> tuple[float, float]:
    """The centre and the spread. A constant load takes a spread from its size."""
    known = load[np.isfinite(load)].astype(np.float64)
    centre, spread = (known.mean(), known.std()) if scaling == "z-score" else (known.min(), np.ptp(known))
    return float(centre), float(max(spread, 1e-3 * abs(centre), 1e-3))


def target_encoding(load: np.ndarray, codes: np.ndarray, days: np.ndarray, size: int) -> np.ndarray:
    """Each category's mean load, drawn towards the overall mean the fewer days it was seen on."""
    means = np.bincount(codes, load, size) / np.maximum(np.bincount(codes, minlength=size), 1)
    seen = np.bincount(np.unique(days * size + codes) % size, minlength=size)
    return (seen * means + _PRIOR_DAYS * load.mean()) / (seen + _PRIOR_DAYS)


def known_weather(portfolio: Portfolio, row: int, variables: Sequence[str]) -> list[str]:
    """Returns those of the variables that this series' site has measured."""
    with_load = np.isfinite(portfolio.load[row])
    shares = [np.isfinite(column(portfolio, row, name)[: portfolio.now][with_load]).mean() for name in variables]
    return [name for name, share in zip(variables, shares, strict=True) if share >= _LEAST_WEATHER_SHARE]


def column(portfolio: Portfolio, row: int, name: str) -> np.ndarray:
    """[times] of weather as measured; or a category from 0 to 1, on a circle (`hour_sin`) or one-hot (`season=2`)."""
    if name in _WEATHER_SPREADS:
        return portfolio.weather[name][portfolio.site_rows[row]]
    category, _, value = name.removesuffix("_sin").removesuffix("_cos").partition("=")
    codes, size = _category(portfolio, row, category), _CATEGORY_SIZES[category]
    if name.endswith(("_sin", "_cos")):
        return (np.sin if name.endswith("_sin") else np.cos)(2 * np.pi * codes / size)
    return (codes == int(value)).astype(float) if value else codes / (size - 1)


def _category(portfolio: Portfolio, row: int, name: str) -> np.ndarray:
    calendar, place = portfolio.calendar, portfolio.calendar_rows[row]
    if name not in ("month", "season"):
        return np.asarray(getattr(calendar, name)[place], np.int64)
    month = calendar.day[place].astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12
    return month if name == "month" else (month + 1) % 12 // 3


def fill_from_earlier_days(values: np.ndarray) -> np.ndarray:
    """[hours, columns]. A gap takes the same hour of the latest day that has it, else 0."""
    days = np.pad(values.astype(np.float32), ((0, -len(values) % 24), (0, 0))).reshape(-1, 24, values.shape[1])
    latest = np.maximum.accumulate(np.where(np.isfinite(days), np.arange(len(days))[:, None, None], 0), axis=0)
    return np.nan_to_num(np.take_along_axis(days, latest, axis=0)).reshape(-1, values.shape[1])[: len(values)]
