"""Keeps a method's failure on one series from spreading to the others."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from loadkin.compute.threads import limited_threads
from loadkin.errors import CannotServeError, LoadkinError
from loadkin.forecasting.selection import context_days
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.methods.with_mean import WithMean
from loadkin.quantiles import LEVELS
from loadkin.schemas.table import SeriesKey

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# When this many series have each failed alone and none has got through, the fault is the method's, not theirs.
_HOPELESS_AFTER = 20
NOT_FINITE = "training gave weights that are not finite"


def is_finite(weights: Weights) -> bool:
    return all(np.isfinite(tensor).all() for tensor in weights.tensors.values())


def cause_of(error: Exception) -> str:
    """A method's failure in one line. A fault in the lake or the cluster is not one, and is raised again."""
    if isinstance(error, LoadkinError):
        raise error
    log.debug("A method failed", exc_info=error)
    text = " ".join(str(error).split())
    return text if isinstance(error, CannotServeError) else f"{type(error).__name__}: {text}"


def attempts(task: Task) -> Iterator[Task]:
    """The task, and for whoever asks again, the same on the CPU if its GPU was found and not asked for by name."""
    yield task
    if task.device != "cpu" and task.settings.compute.device == "auto":
        log.warning("Some work failed on %s, so it is tried again on the CPU", task.device)
        yield replace(task, device="cpu")


def isolated(
    work: Callable[[list[int]], Mapping[int, Result]], rows: Sequence[int]
) -> tuple[dict[int, Result], dict[int, str]]:
    """The results by row, and the cause for each row that failed. A group that fails is tried in halves."""
    results: dict[int, Result] = {}
    causes: dict[int, str] = {}
    groups = [list(rows)] if len(rows) else []
    while groups:
        group = groups.pop()
        try:
            results |= work(group)
        except Exception as error:
            cause = cause_of(error)
            if len(group) == 1 or (not results and len(causes) >= _HOPELESS_AFTER):
                causes |= dict.fromkeys(group, cause)
            else:
                groups += [group[len(group) // 2 :], group[: len(group) // 2]]
    return results, causes


def forecast_isolated(
    method: Method, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
) -> tuple[np.ndarray, dict[int, str]]:
    """[rows, horizon, quantiles], NaN throughout each row that was not served, and the cause for each of those."""
    forecast, causes = forecast_with_mean(method, task, shared, adapted, rows)
    return forecast[..., :-1], causes


def forecast_with_mean(
    method: Method, task: Task, shared: Weights, adapted: Mapping[SeriesKey, Adapted], rows: Sequence[int]
) -> tuple[np.ndarray, dict[int, str]]:
    """Works like `forecast_isolated`, with the mean after the quantiles. It is NaN if the method gives none."""
    has_mean = isinstance(method, WithMean)
    forecast = method.forecast_with_mean if isinstance(method, WithMean) else method.forecast
    shape = (task.portfolio.horizon, len(LEVELS) + has_mean)
    values, causes = guarded(
        method, lambda attempt, group: forecast(attempt, shared, adapted, group), task, rows, shape
    )
    return np.pad(values, ((0, 0), (0, 0), (0, int(not has_mean))), constant_values=np.nan), causes


def guarded(
    method: Method,
    forecast: Callable[[Task, list[int]], np.ndarray],
    task: Task,
    rows: Sequence[int],
    shape: tuple[int, ...],
) -> tuple[np.ndarray, dict[int, str]]:
    """Returns [rows, *shape] from one of the method's forecasting functions, and the cause for each row of NaN.

    The method sees just the days that it asks for, so its forecast does not depend on which others share the grid.
    """
    task = replace(task, portfolio=task.portfolio.last_days(context_days([method])))

    def work(attempt: Task, group: list[int]) -> dict[int, np.ndarray]:
        return dict(zip(group, np.asarray(forecast(attempt, group), float).reshape(len(group), *shape), strict=True))

    forecasts, places = np.full((len(rows), *shape), np.nan), {row: place for place, row in enumerate(rows)}
    causes = dict.fromkeys(rows, "")
    for attempt in attempts(task):
        with limited_threads(task.settings.compute.threads):
            results, causes = isolated(partial(work, attempt), list(causes))
        for row, values in results.items():
            if np.isfinite(values).all():
                forecasts[places[row]] = values
            else:
                causes[row] = "it gave no finite forecast"
        if not causes:
            break
    return forecasts, causes
