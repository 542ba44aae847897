"""`loadkin.check_method`: the checks that every method must pass, Loadkin's own included."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from loadkin.api.arguments import settings_from
from loadkin.features.history import History
from loadkin.forecasting.predicting import Model
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.methods.registry import get_method
from loadkin.quantiles import LEVELS
from loadkin.schemas.table import SeriesKey
from loadkin.settings import Settings
from loadkin.similarity.donors import donor_table
from loadkin.simulation.example import ISSUE_TIME, NEW_ROWS, example_history
from loadkin.times import HOUR

_HORIZON = 30  # Not whole days, and past the end of the first.


@dataclass(frozen=True)
class _FittedExample:
    method: Method
    task: Task
    shared: Weights
    adapted: dict[SeriesKey, Adapted]
    quantiles: np.ndarray

    @classmethod
    def on(cls, history: History, method: Method, settings: Settings) -> "_FittedExample":
        portfolio = history.at(ISSUE_TIME, _HORIZON)
        task = Task(portfolio, donor_table(portfolio, range(len(portfolio.keys)), settings), settings, _HORIZON)
        shared = method.fit(task)
        adapted = method.adapt(task, shared, NEW_ROWS) if method.targets_per_batch else {}
        return cls(method, task, shared, adapted, np.array(method.forecast(task, shared, adapted, NEW_ROWS)))


def check_method(method: str | Method, *, settings: Mapping[str, Any] | None = None) -> None:
    """Trains a method on a few simulated meters, and checks what Loadkin relies on. Call it from your tests.

    >>> loadkin.check_method("my-method")

    Args:
        method: The name of an installed method, which also checks its entry point; or an instance.
        settings: Keys of loadkin.toml, as a dict.

    Raises:
        AssertionError: With each check that it fails. What the method itself raises is passed on.
    """
    checked_method = get_method(method) if isinstance(method, str) else method
    fitted = _FittedExample.on(example_history(), checked_method, settings_from(settings))
    if fitted.quantiles.shape != (shape := (len(NEW_ROWS), _HORIZON, len(LEVELS))):
        raise AssertionError(f"Its forecast must be [rows, hours, quantiles], {shape}, not {fitted.quantiles.shape}.")
    if unmet := [rule for rule, holds in _CHECKS.items() if not holds(fitted)]:
        raise AssertionError("\n".join(unmet))


def _is_finite_and_ordered(fitted: _FittedExample) -> bool:
    steps = np.diff(fitted.quantiles, axis=-1)
    return bool(np.isfinite(fitted.quantiles).all() and (steps >= 0).all() and (steps > 0).any())


def _leaves_its_task_unchanged(fitted: _FittedExample) -> bool:
    used, fresh = fitted.task.portfolio, example_history().at(ISSUE_TIME, _HORIZON)
    pairs = [(used.load, fresh.load), (used.measured, fresh.measured)]
    pairs += [(used.weather[name], values) for name, values in fresh.weather.items()]
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _is_repeatable(fitted: _FittedExample) -> bool:
    again = _FittedExample.on(example_history(), fitted.method, fitted.task.settings)
    return np.array_equal(again.quantiles, fitted.quantiles, equal_nan=True)


def _forgets_later_readings(fitted: _FittedExample) -> bool:
    """A task holds no later reading, so a method can know one only by keeping it from another call."""
    history = example_history()
    history.load[:, fitted.task.portfolio.now :] *= 7
    later = replace(fitted.task, portfolio=history.at(ISSUE_TIME + _HORIZON * HOUR, _HORIZON))
    fitted.method.forecast(later, fitted.shared, fitted.adapted, NEW_ROWS)
    again = fitted.method.forecast(fitted.task, fitted.shared, fitted.adapted, NEW_ROWS)
    return np.array_equal(again, fitted.quantiles, equal_nan=True)


def _accepts_its_own_weights(fitted: _FittedExample) -> bool:
    return Model(fitted.method, fitted.shared.as_stored()).mismatch() is None


def _survives_saving_and_loading(fitted: _FittedExample) -> bool:
    """The method is first trained on other loads, so that whatever it keeps outside its weights is of no use."""
    history = example_history()
    history.load[:] *= 3
    fitted.method.fit(replace(fitted.task, portfolio=history.at(ISSUE_TIME, _HORIZON)))
    adapted = {
        key: replace(target_model, weights=target_model.weights.as_stored())
        for key, target_model in fitted.adapted.items()
    }
    again = fitted.method.forecast(fitted.task, fitted.shared.as_stored(), adapted, NEW_ROWS)
    return np.array_equal(again, fitted.quantiles, equal_nan=True)


def _forecasts_a_row_alike_alone(fitted: _FittedExample) -> bool:
    alone = fitted.method.forecast(fitted.task, fitted.shared, fitted.adapted, NEW_ROWS[1:])
    return np.allclose(alone, fitted.quantiles[1:], rtol=1e-4, atol=1e-4, equal_nan=True)


_CHECKS: dict[str, Callable[[_FittedExample], bool]] = {
    "Its quantiles must be finite and in rising order, and not all the same.": _is_finite_and_ordered,
    "It must not change the arrays of its task, which other methods read too.": _leaves_its_task_unchanged,
    "Trained again from the same seed, it must give the same forecast.": _is_repeatable,
    "Having forecast from later readings, it must forecast the earlier time as before.": _forgets_later_readings,
    "Its `check` must accept the weights that it has trained.": _accepts_its_own_weights,
    "A row's forecast must not depend on which other rows are asked for.": _forecasts_a_row_alike_alone,
    "Its forecast must follow from its weights alone, as they are stored and loaded.": _survives_saving_and_loading,
}
