import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import loadkin
from tests.totals.simulated import frame, noisy, totals

pytestmark = pytest.mark.slow

END = "2024-03-04T00:00Z"


def register(**columns):
    rows = pd.DataFrame(columns)
    return rows.assign(meter_id=[f"m{number}" for number in rows.index])


def test_means_add_up_and_a_total_says_what_it_lacks(caplog):
    load = noisy(40, 5)
    load[-20 * 24 :, 3:] = np.nan  # Stale.
    meters = register(Tariff=["day", "day", None, "day", "night"])
    result = totals(frame(load, END), meters=meters, group_by=["tariff", "tarif"])
    means = result.forecasts.pivot(index="interval_start", columns="meter_id", values="mean")
    groups = result.groups.pivot(index="interval_start", columns="group", values="mean")
    assert set(groups) == {"all", "day", "(none)"}
    for group, members in {"all": ["m0", "m1", "m2"], "day": ["m0", "m1"], "(none)": ["m2"]}.items():
        assert list(groups[group]) == pytest.approx(list(means[members].sum(axis=1)), abs=1e-6)
    energy = result.daily.query("quantity == 'energy_kwh' and group == 'all'")["mean"]
    assert list(energy) == pytest.approx([groups["all"][:24].sum(), groups["all"][24:].sum()], abs=1e-5)
    day = result.groups.query("group == 'day'").iloc[0]
    assert (day.meters, day.missing_meters, day.note) == (2, 1, "It lacks 1 meter with no forecast: m3.")
    assert "no member has a forecast: night" in caplog.text and 'Did you mean "Tariff"?' in caplog.text


@pytest.mark.parametrize("correlation", [0, 0.4, 1])
def test_a_first_total_is_as_wide_as_its_members_errors_make_it(correlation):
    result = totals(frame(noisy(42, 16, correlation), END))
    member_width, total = ((rows.q95 - rows.q05).mean() for rows in (result.forecasts, result.groups))
    assert total / member_width == pytest.approx(np.sqrt(16 + 16 * 15 * correlation), rel=0.2)


def test_a_days_peak_is_above_its_highest_median_and_passes_a_limit_as_often_as_is_said():
    limits = [105, 110, 115, 140]
    meters = register(limit_kw=[*limits[:-1], "140 kW"])
    settings = {"forecast": {"group_limits_kw": {"all": {"all": 1}}}}
    result = totals(frame(noisy(56, 4), END), meters=meters, day="tomorrow", settings=settings)
    peaks = result.daily.query("quantity == 'peak_kw'")
    meter_peaks = peaks.dropna(subset="meter_id")
    assert list(meter_peaks.limit_kw) == limits
    assert list(meter_peaks.q50) == pytest.approx([norm.ppf(0.5 ** (1 / 24), 100, 5)] * 4, abs=3)
    hours = result.forecasts
    under = norm.cdf(np.repeat(limits, 24), hours.q50, (hours.q95 - hours.q05) / 3.29).reshape(4, 24)
    assert list(meter_peaks.chance_over_limit) == pytest.approx(list(1 - under.prod(axis=1)), abs=0.12)
    assert list(peaks.chance_over_limit[peaks.group == "all"]) == [1]
    assert result.daily.query("quantity == 'energy_kwh'").chance_over_limit.isna().all()


def test_a_limit_that_could_be_misread_is_left_out_and_named(caplog):
    result = totals(frame(noisy(10, 2), END), meters=register(limit_kw=["1,500", "1,5"]))
    assert result.daily.dropna(subset="limit_kw").set_index("meter_id").limit_kw.to_dict() == {"m1": 1.5}
    assert "The limit_kw of m0 is left out" in caplog.text


def test_the_mean_of_spiky_homes_adds_up_to_their_load_where_medians_fall_short():
    load = np.random.default_rng(0).lognormal(0, 0.9, (56 * 24, 20))
    result = loadkin.backtest(frame(load, END), start="2024-02-19", days=14, horizon_hours=24, method="profile")
    measured = load[-14 * 24 :].sum()
    assert result.forecasts.q50.sum() < 0.85 * measured
    assert result.forecasts["mean"].sum() == pytest.approx(measured, rel=0.04)
    steps = result.total_scores.query("group == 'all' and quantity == 'step_kwh'").iloc[0]
    assert steps.scored == 14 * 24
    assert steps.bias_pct == pytest.approx(100 * (result.groups["mean"].sum() / measured - 1), abs=0.01)
    assert 83 < steps.coverage90_pct < 97
