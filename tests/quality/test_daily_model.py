import numpy as np
import pytest

from loadkin.quality.daily_model import DailyModel

DAYS, START = 40, 30
COLD = np.random.default_rng(0).uniform(0, 10, DAYS)
MEANS = np.where(np.arange(DAYS) % 7 < 5, 100, 60) + 3 * COLD
SHAPE = 10 * np.sin(np.arange(24) * np.pi / 12)


def model_of(means, learnt=True):
    load = (means[None, :, None] + SHAPE).astype(np.float32)
    return DailyModel(load, np.stack([COLD, 0 * COLD], axis=1)[None], np.broadcast_to(learnt, (1, DAYS)))


def from_start(model):
    return model.from_day(np.array([0]), np.array([START]))


def test_the_weekdays_the_cold_and_the_shape_are_learnt():
    assert model_of(MEANS).day_ahead.kwh[0, START:] == pytest.approx(MEANS[START:, None] + SHAPE, rel=0.04)


def test_a_forecast_from_a_day_is_that_of_a_model_that_learnt_nothing_since():
    changed = np.where(np.arange(DAYS) < START, MEANS, 5 * MEANS)
    frozen, unlearnt = from_start(model_of(changed)), model_of(MEANS, np.arange(DAYS) < START).day_ahead
    assert frozen.kwh[0, 7:] == pytest.approx(unlearnt.kwh[0, 7:], rel=1e-4)
    assert frozen.variance[0, START:] == pytest.approx(unlearnt.variance[0, START:], rel=1e-4)


def test_a_series_is_judged_from_its_eleventh_day():
    assert np.isfinite(model_of(MEANS).day_ahead.variance[0]).tolist() == [False] * 10 + [True] * 30
