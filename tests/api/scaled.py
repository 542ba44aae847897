"""A cheap method whose forecast shows every thing that it was given."""

import numpy as np
import pandas as pd

import loadkin

SPREAD = np.array([0.8, 0.85, 0.93, 1, 1.07, 1.15, 1.2])


class Scaled(loadkin.Method):
    """Repeats the last day, plus small shares of the portfolio's mean, its own adapted mean and its donors' mean."""

    name, targets_per_batch, input_names = "auto", 4, ("load", "donor_load")

    def __init__(self):
        self.trainings, self.tasks = 0, []

    def fit(self, task):
        self.trainings += 1
        return loadkin.Weights({"mean": np.array([_mean(task.portfolio.load)])})

    def adapt(self, task, shared, rows):
        self.trainings += 1
        means = {task.portfolio.keys[row]: _mean(task.portfolio.load[row]) for row in rows}
        return {key: loadkin.Adapted(loadkin.Weights({"mean": np.array([mean])})) for key, mean in means.items()}

    def forecast(self, task, shared, adapted, rows):
        self.tasks.append(task)
        portfolio, donors, points = task.portfolio, task.portfolio.donor_rows(task.donors), []
        for row in rows:
            own = adapted.get(portfolio.keys[row])
            learnt = shared.tensors["mean"] + (own.weights.tensors["mean"] if own else 0)
            lent = sum(_mean(portfolio.load[donor]) / rank for rank, donor in enumerate(donors[row], 1) if donor >= 0)
            last_day = np.nan_to_num(portfolio.load[row, -24:], nan=_mean(portfolio.load[row]))
            points.append(np.resize(last_day, portfolio.horizon) + 0.01 * (learnt + lent))
        return np.array(points)[..., None] * SPREAD

    def check(self, shared):
        if shared.tensors["mean"].shape != (1,):
            raise loadkin.CannotServeError("it has another shape")

    def inputs(self, shared):
        return self.input_names


def _mean(load):
    return load[np.isfinite(load)].astype(float).mean()


def long_frame(history):
    times = pd.date_range(history.start, periods=history.load.shape[1], freq="h", name="timestamp")
    wide = pd.DataFrame(history.load.T.astype(float).round(3), times, history.series.meter_id)
    return wide.melt(value_name="kwh", ignore_index=False).dropna().reset_index()
