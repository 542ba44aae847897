"""Every method passes the published checks, and those catch what they are meant to."""

import numpy as np
import pytest

import loadkin
from loadkin.settings.forecast import METHOD_NAMES
from tests.foundation import SMALL, require_model

pytestmark = pytest.mark.slow

FOUNDATION = ("chronos", "ensemble")
BRIEF = {
    name.replace("-", "_"): {"steps": 3} for name in METHOD_NAMES if name not in ("profile", "last-week", *FOUNDATION)
}
SETTINGS = {"methods": BRIEF | {"lightgbm": {"trees": 4}, "chronos": {"model": SMALL}}}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.service) if name in FOUNDATION else name for name in METHOD_NAMES]
)
def test_the_method_passes_the_published_checks(name):
    if name in FOUNDATION:
        require_model(SMALL)
    loadkin.check_method(name, settings=SETTINGS)


class Mean(loadkin.Method):
    def fit(self, task):
        return loadkin.Weights({"mean": np.nanmean(task.portfolio.load, axis=1)})

    def forecast(self, task, shared, adapted, rows):
        means = self.means(task, shared, rows)
        return np.tile(means[:, None, None] + np.array(loadkin.LEVELS), (1, task.portfolio.horizon, 1))

    def means(self, task, shared, rows):
        return shared.tensors["mean"][rows]


class Point(Mean):
    def forecast(self, *given):
        return super().forecast(*given)[..., 3]


class Crossing(Mean):
    def forecast(self, *given):
        return super().forecast(*given)[..., ::-1]


class Missing(Mean):
    def means(self, task, shared, rows):
        return task.portfolio.load[rows].mean(axis=1)


class Overwriting(Mean):
    def fit(self, task):
        np.nan_to_num(task.portfolio.load, copy=False)
        return super().fit(task)


class Unseeded(Mean):
    def fit(self, task):
        return loadkin.Weights({"mean": np.random.default_rng().random(len(task.portfolio.keys))})


class Pooling(Mean):
    def means(self, task, shared, rows):
        return shared.tensors["mean"][rows] + len(rows)


class Stateful(Mean):
    def fit(self, task):
        self.kept = super().fit(task)
        return loadkin.Weights()

    def means(self, task, shared, rows):
        return self.kept.tensors["mean"][rows]


class Peeking(Mean):
    """Keeps the readings of its last forecast, and uses any that lie ahead."""

    seen = np.empty((0, 0))

    def means(self, task, shared, rows):
        ahead, self.seen = self.seen[:, task.portfolio.now :], task.portfolio.load
        return ahead[rows].mean(axis=1) if ahead.size else shared.tensors["mean"][rows]


@pytest.mark.parametrize(
    ("faulty", "rule"),
    [
        (Point, "rows, hours, quantiles"),
        (Crossing, "rising order"),
        (Missing, "finite"),
        (Overwriting, "must not change the arrays"),
        (Unseeded, "same seed"),
        (Peeking, "later readings"),
        (Pooling, "which other rows"),
        (Stateful, "weights alone"),
    ],
)
def test_a_fault_fails_its_own_check_and_no_other(faulty, rule):
    with pytest.raises(AssertionError, match=rule) as caught:
        loadkin.check_method(faulty())
    assert len(str(caught.value).splitlines()) == 1
