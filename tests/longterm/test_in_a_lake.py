"""Bills and the long-term forecast, from the inbox to the published files."""

import pandas as pd
import pytest

from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.stages import long_term
from tests.operations.lakes import FIRST_RUN_DAY, PROFILE, at, drop, lay_lake, loadkin, readings

pytestmark = pytest.mark.slow

SETTINGS = PROFILE + "quantiles = [0.99]\n[long_term]\nmonths = 3\n[compute]\nshard_meters = 3\n"
DELIVERY = '[[deliveries]]\npath = "months.csv"\nexport = { months = 3, meters = ["<shop>"], unit = "MWh" }\n'
QUOTES = ["quote-1", "quote-2", "quote-3"]  # They fill a shard that has no readings.
STARTS = pd.date_range("2023-01-01", periods=12, freq="MS")
BILLS = pd.DataFrame({"meter_id": "<shop>", "start": STARTS, "end": STARTS + pd.offsets.MonthEnd(), "kwh": 3000.0})


def run(folder, *options):
    outcome = loadkin("run", "--lake", folder, *options)
    assert outcome.code == 0, outcome.err
    return pd.read_parquet(folder / "forecasts/long_term.parquet")


def test_a_lake_that_starts_with_bills_forecasts_them_weekly_and_later_learns_their_shape_from_readings(tmp_path):
    drop(tmp_path, "bills.csv", BILLS.assign(kwh=[9000, *BILLS.kwh[1:]]))
    drop(tmp_path, "corrected.csv", BILLS[:1])
    drop(tmp_path, "meters.csv", pd.DataFrame({"meter_id": QUOTES, "annual_kwh": "12,000"}))
    (tmp_path / "loadkin.toml").write_text(SETTINGS)
    months = run(tmp_path, "--as-of", at(FIRST_RUN_DAY - 1).isoformat())
    assert set(months.profile.dropna()) == {"generic"}
    assert set(pd.read_csv(tmp_path / "forecasts/latest.csv").method) == {"bills-generic", "annual_kwh-generic"}

    months = run(lay_lake(tmp_path, SETTINGS + DELIVERY))
    shop = months.query("meter_id == '<shop>' and quantity == 'energy_kwh' and period == 'month'")
    assert shop["mean"].tolist() == pytest.approx([3000] * 3, rel=0.15)
    assert set(zip(shop.basis, shop.profile, strict=True)) == {("bills", "donors")}
    assert set(pd.read_csv(tmp_path / "forecasts/groups.csv").meters) == {9}
    lake = Lake.open(tmp_path)
    assert len(Run(lake, lake.read_settings()).forecast_shards) == 3
    assert (shop.q99 > shop.q95).all()
    assert "&lt;shop&gt;" in (tmp_path / "reports/long-term.html").read_text()
    index = (tmp_path / "reports/index.html").read_text()
    assert "long-term.html" in index and "in place of profile" not in index

    out = tmp_path / "hours.csv"
    loadkin("export", "--lake", tmp_path, "--months", 3, "--meters", "<shop>", "--unit", "MWh", "--out", out)
    hours = pd.read_csv(out)
    assert hours.interval_start[0] == "2024-02-01T00:00:00+00:00"
    assert 1000 * hours["mean"].sum() == pytest.approx(shop["mean"].sum(), rel=1e-4)
    assert hours.q99.between(hours.q95, 2 * hours.q95).all()
    assert (tmp_path / "months.csv").read_bytes() == out.read_bytes()

    (tmp_path / "months.csv").unlink()
    drop(tmp_path, "more.csv", readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 1))
    assert set(run(tmp_path).issued_at) == {at(FIRST_RUN_DAY)}
    assert not (tmp_path / "months.csv").exists()


def test_the_days_ahead_are_delivered_and_reported_before_the_months_are_begun_and_survive_their_crash(
    tmp_path, monkeypatch
):
    delivered_first = []

    def crash(*_, **__):
        delivered_first.append((tmp_path / "days.csv").exists())
        raise ZeroDivisionError

    monkeypatch.setattr(long_term, "forecast_months", crash)
    lay_lake(tmp_path, SETTINGS + DELIVERY + '[[deliveries]]\npath = "days.csv"\n')
    outcome = loadkin("run", "--lake", tmp_path)
    assert outcome.code == 1 and "long_term_forecasts" in outcome.err
    assert delivered_first == [True] and not (tmp_path / "months.csv").exists()
    assert "<h2>Meters</h2>" in (tmp_path / "reports/index.html").read_text()


def test_a_backtest_says_why_a_total_with_a_billed_member_has_no_scores(tmp_path):
    drop(lay_lake(tmp_path, PROFILE + 'group_by = ["all"]\n'), "bills.csv", BILLS)
    outcome = loadkin("backtest", "--lake", tmp_path, "--start", at(FIRST_RUN_DAY - 3).date(), "--days", 1)
    assert "Total electricity" not in outcome.out
    assert "These totals have no scores: all electricity." in outcome.out and "<shop>" in outcome.out
