"""Keeps a method's failure on one series from spreading to the others."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from loadkin.errors import CannotServeError, LoadkinError
from loadkin.methods.protocol import Adapted, Method, Task, Weights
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
    shape = (task.portfolio.horizon, len(LEVELS))

    def work(group: list[int]) -> dict[int, np.ndarray]:
        quantiles = np.asarray(method.forecast(task, shared, adapted, group), float).reshape(len(group), *shape)
        return dict(zip(group, quantiles, strict=True))

    results, causes = isolated(work, rows)
    causes |= {row: "it gave no finite forecast" for row, values in results.items() if not np.isfinite(values).all()}
    missing = np.full(shape, np.nan)
    return np.array([missing if row in causes else results[row] for row in rows]).reshape(len(rows), *shape), causes
