import numpy as np
import pandas as pd
import pytest

import loadkin
from loadkin.quantiles import QUANTILE_NAMES
from tests.totals.simulated import frame, noisy, totals

pytestmark = pytest.mark.slow

END = "2025-03-05T00:00Z"
IN_ORDER = ["q01", "q025", *QUANTILE_NAMES[:3], "q40", *QUANTILE_NAMES[3:], "q99"]
FURTHER = [0.99, 0.4, 0.5, 0.025, 0.01]


def solar_and_net_meters(minutes):
    """`m0` only generates, `m1` only consumes and is often near zero, and `m2` does both."""
    rng, hours = np.random.default_rng(0), np.arange(21 * 1440 // minutes) * minutes / 60
    sun = np.sin((hours % 24 - 6) * np.pi / 12).clip(min=0) * rng.uniform(0.1, 1, len(hours))
    home = rng.exponential(0.3, len(hours))
    return frame(np.column_stack([-sun, home, 0.7 + rng.normal(0, 0.3, len(hours))]), END, minutes)


def test_a_backtests_outer_quantiles_are_passed_as_seldom_as_they_say_by_heavy_tailed_errors():
    load = 100 + np.random.default_rng(0).standard_t(3, (24 * 35, 60))
    readings = frame(load, END)
    result = loadkin.backtest(
        readings, start="2025-03-01", days=4, horizon_hours=24, method="profile", quantiles=[0.01, 0.99]
    )
    hours = result.forecasts
    assert 0.005 < (hours.actual_kwh > hours.q99).mean() < 0.02
    assert 0.005 < (hours.actual_kwh < hours.q01).mean() < 0.02
    assert all((rows.q99 > rows.q95).all() for rows in (result.groups, result.daily))


@pytest.mark.parametrize("minutes", [60, 30])
def test_quantiles_are_in_order_and_keep_the_sign_of_a_series_that_never_changed_it(minutes):
    register = pd.DataFrame({"meter_id": ["m0", "m1", "m2"], "kind": ["solar", "home", "net"]})
    result = totals(
        solar_and_net_meters(minutes), meters=register, group_by="kind", step_minutes=minutes, quantiles=FURTHER
    )
    for rows in (result.forecasts, result.groups, result.daily):
        assert (np.diff(rows[IN_ORDER], axis=1) >= 0).all()
        kinds = rows.group if "group" in rows else rows.meter_id.map(register.set_index("meter_id").kind)
        assert rows[kinds == "solar"][["q99", "mean"]].max().max() <= 0
        assert rows[kinds == "home"].q01.min() >= 0
    net = result.forecasts[result.forecasts.meter_id == "m2"]
    assert ((net.q01 < 0) & (net.q05 > 0)).any()


def test_a_limit_at_the_peaks_q99_is_passed_with_a_chance_of_one_percent():
    readings = frame(noisy(21, 1), END)
    peak = totals(readings, quantiles=[0.99]).daily.query("meter_id == 'm0' and quantity == 'peak_kw'").iloc[0]
    daily = totals(readings, meters=pd.DataFrame({"meter_id": ["m0"], "limit_kw": [peak.q99]})).daily
    assert daily.chance_over_limit.dropna().iloc[0] == pytest.approx(0.01)


def test_a_level_in_percent_is_refused():
    with pytest.raises(loadkin.LoadkinError, match=r"quantiles: 99 is not a level from 0\.01 to 0\.99"):
        totals(frame(noisy(3, 1), END), quantiles=[99])
