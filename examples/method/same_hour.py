"""An example of a method from another package. docs/methods.md describes the protocol."""

from collections.abc import Sequence

import numpy as np

import loadkin


class SameHour(loadkin.Method):
    """The quantiles of the load at the same local hour, over the last two weeks."""

    context_days = 14

    def forecast(self, task: loadkin.Task, shared: loadkin.Weights, adapted: object, rows: Sequence[int]) -> np.ndarray:
        portfolio = task.portfolio
        quantiles = np.full((len(rows), portfolio.horizon, len(loadkin.LEVELS)), np.nan)
        recent = slice(max(0, portfolio.now - self.context_days * 24), portfolio.now)
        for place, row in enumerate(rows):
            clock = portfolio.times.tz_convert(portfolio.series.timezone[row]).hour
            load = portfolio.load[row, recent]
            for lead, hour in enumerate(clock[portfolio.now :]):
                seen = load[(clock[recent] == hour) & np.isfinite(load)]
                if len(seen):  # Else the row keeps a NaN, and `profile` serves it.
                    quantiles[place, lead] = np.quantile(seen, loadkin.LEVELS)
        return quantiles
