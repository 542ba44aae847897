import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from loadkin.evaluation.calibration import Calibration, around, error_quantiles
from loadkin.quantiles import LEVELS, QUANTILE_NAMES

ISSUE_TIME = pd.Timestamp("2024-06-01", tz="UTC")


def scored(days, spread, history_days=100.0, factor=1.0, meters=40):
    """Forecasts that claimed a standard normal, stretched by `factor`, of loads whose true spread was `spread`."""
    times = pd.date_range(end=ISSUE_TIME - pd.Timedelta(hours=1), periods=days * 24, freq="h").repeat(meters)
    hours = pd.DataFrame({"interval_start": times, "issued_at": times.floor("D"), "lead_hours": times.hour})
    hours[QUANTILE_NAMES] = factor * norm.ppf(LEVELS)
    kwh = np.random.default_rng(0).normal(0, spread, len(hours))
    hours = hours.assign(meter_id="a", carrier="electricity", mean=0.0, mean_shift=0.0)
    return hours.assign(method="auto", kwh=kwh, history_days=history_days, spread_factor=factor)


def factor_for(hours, history_days=100.0, method="auto", issue_time=ISSUE_TIME):
    wanted = pd.DataFrame({"method": [method], "lead_hours": [12], "history_days": [history_days]})
    return Calibration.of(hours, issue_time).spread_factors(wanted)[0]


def test_intervals_that_were_too_narrow_are_widened_as_the_days_add_up():
    assert 1 < factor_for(scored(2, 2.0)) < 1.3
    assert factor_for(scored(56, 2.0)) == pytest.approx(2.0, rel=0.1)


def test_a_stretch_that_was_right_is_kept_and_not_compounded():
    assert factor_for(scored(56, 2.0, factor=2.0)) == pytest.approx(2.0, rel=0.1)


def test_new_meters_are_calibrated_apart_from_old_ones_and_each_method_by_itself():
    hours = pd.concat([scored(56, 2.0, history_days=3.0), scored(56, 1.0)])
    assert factor_for(hours, history_days=3.0) == pytest.approx(2.0, rel=0.1)
    assert factor_for(hours) == pytest.approx(1.0, rel=0.05)
    assert factor_for(hours, method="profile") == 1


def test_hours_from_the_issue_time_on_do_not_calibrate():
    assert factor_for(scored(5, 3.0), issue_time=ISSUE_TIME - pd.Timedelta(days=5)) == 1


def test_a_point_forecast_gets_the_quantiles_of_its_errors_by_lead():
    errors = np.random.default_rng(0).normal(0, [1, 3], (20_000, 2))
    quantiles = around(np.full((1, 3), 10.0), np.array([2.0]), error_quantiles(errors))[0]
    np.testing.assert_allclose(quantiles, 10 + 2 * np.outer([1, 3, 3], norm.ppf(LEVELS)), atol=0.3)


def test_long_leads_are_calibrated_apart_and_older_models_take_their_longest_lead():
    near, far = scored(56, 1.0), scored(56, 2.0).assign(lead_hours=300)
    wanted = pd.DataFrame({"method": "auto", "lead_hours": [12, 300], "history_days": 100.0})
    assert Calibration.of(pd.concat([near, far]), ISSUE_TIME).spread_factors(wanted) == pytest.approx([1, 2], rel=0.1)
    assert Calibration({"auto": np.arange(12.0)}).spread_factors(wanted).tolist() == [5, 11]
