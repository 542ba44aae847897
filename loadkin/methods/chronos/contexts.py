"""What Chronos is given of each series: its last weeks by the local clock, the temperature, days off and covariates."""

from dataclasses import dataclass

import numpy as np

from loadkin.features.days import LocalDays

_FILLED_DAYS = 21
_YOUNG_DAYS = 10  # With more, a series has seen every weekday for itself.
_DONORS = 5
_LEAST_CORRELATION = 0.8  # A home's donors stay below this, and filling in from them does harm.


@dataclass(frozen=True)
class Context:
    load: np.ndarray
    """The hourly load up to the series' newest value, with NaN in gaps."""
    covariates: dict[str, np.ndarray]
    """The covariates over those hours and on to the last that is wanted."""
    wanted: np.ndarray
    """[horizon] places among the hours after `load`."""

    @property
    def steps(self) -> int:
        return int(self.wanted.max()) + 1


def context_of(days: LocalDays, row: int, donors: np.ndarray, context_days: int) -> Context:
    """`days` begin with `context_days` empty ones."""
    portfolio, calendar = days.portfolio, days.portfolio.calendar_rows[[row]]
    rows = np.array([row, *donors[:_DONORS]])
    loads = days.fold(portfolio.load[rows], portfolio.calendar_rows[rows]).reshape(len(rows), -1)
    slots = days.horizon_slots(rows[:1])[0]
    # In the hour that autumn repeats, the slot of the first hour ahead already holds a reading.
    end = np.flatnonzero(np.isfinite(loads[0, : slots[0]]))[-1] + 1
    loads = loads[:, end - 24 * context_days : end]
    load = _filled_in(loads[0], loads[1:])
    load = load[np.isfinite(load).argmax() :]
    hours = slice(end - len(load), slots.max() + 1)
    covariates = {"day_off": np.repeat(days.day_off[calendar[0]], 24)[hours].astype(np.float32)}
    inputs = {"temperature": portfolio.weather["air_temperature_c"][portfolio.site_rows[[row]]]}
    inputs |= {f"covariate {name}": given.values[given.rows[[row]]] for name, given in portfolio.covariates.items()}
    for name, hourly in inputs.items():
        values = days.fold(hourly, calendar).ravel()[hours]
        if np.isfinite(values[: len(load)]).any() and np.isfinite(values[len(load) :]).any():
            covariates[name] = values
    return Context(load, covariates, slots - end)


def _filled_in(load: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """A young series' earlier weeks, from the mean of its donors scaled to it by regression, if that fits it well."""
    known = np.isfinite(load)
    first = int(known.argmax())
    donors = donors[np.isfinite(donors[:, known]).mean(axis=1) > 0.8]
    if len(load) - first >= 24 * _YOUNG_DAYS or not len(donors):
        return load
    shared = donors[:, known]
    shapes = (donors - np.nanmean(shared, axis=1)[:, None]) / (np.nanstd(shared, axis=1)[:, None] + 1e-9)
    blend = np.ma.masked_invalid(shapes).mean(axis=0).filled(np.nan)
    both = known & np.isfinite(blend)
    if not np.ptp(load[both]) or not np.ptp(blend[both]):
        return load
    if np.corrcoef(blend[both], load[both])[0, 1] < _LEAST_CORRELATION:
        return load
    earlier = slice(max(len(load) - 24 * _FILLED_DAYS, 0), first)
    filled = load.copy()
    filled[earlier] = np.polyval(np.polyfit(blend[both], load[both], 1), blend[earlier])
    return filled if (load[known] < 0).any() else np.maximum(filled, 0)
