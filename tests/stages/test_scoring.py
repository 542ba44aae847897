import numpy as np
import pytest

from loadkin.lake.issued import IssueKey, recent_keys
from loadkin.lake.manifest import Manifest, Part
from loadkin.schemas.serving import FORECAST_METRICS, FORECASTS, SCORED_HOURS
from loadkin.stages import scoring
from loadkin.stages.scoring import score_forecasts
from tests.stages.world import day


def score(world, number):
    score_forecasts(world.prepare(number))
    return world.lake.read(FORECAST_METRICS).set_index("meter_id")


def test_a_forecast_is_scored_as_its_readings_come(world):
    world.forecast(30)  # Its horizon runs into the next month.
    assert [score(world, number).hours.sum() for number in (30, 30.5, 33)] == [0, 4 * 12, 4 * 48]
    load = world.history.load[0]
    errors = load[30 * 24 : 32 * 24] - load[23 * 24 : 25 * 24]
    assert score(world, 33).mae_kwh["m0"] == pytest.approx(np.abs(errors).mean(), rel=1e-4)


def test_filled_hours_and_spikes_are_not_scored(world):
    world.forecast(14)
    world.flags[0, 14 * 24 : 14 * 24 + 3] = ["filled", "spike", "stuck"]
    assert list(score(world, 16).hours) == [46, 48, 48, 48]


def test_a_late_or_corrected_reading_flows_through_and_only_its_forecast_is_scored_again(world, monkeypatch):
    world.forecast(14)
    world.forecast(17)
    hour, load = 14 * 24 + 5, world.history.load
    true, load[0, hour] = load[0, hour], np.nan
    assert score(world, 20).hours["m0"] == 95
    scored, score_rows = [], scoring.score_rows
    monkeypatch.setattr(scoring, "score_rows", lambda *both: scored.append(both[0].issued_at[0]) or score_rows(*both))
    load[0, hour] = true + 1000
    wrong = score(world, 21)
    load[0, hour] = true
    right = score(world, 22)
    assert wrong.hours["m0"] == 96 and wrong.mae_kwh["m0"] - right.mae_kwh["m0"] == pytest.approx(1000 / 96, rel=0.01)
    assert scored == [day(14), day(14)]


def test_skill_is_against_last_week_as_it_was_issued(world):
    world.forecast(14, method="last-week")
    world.history.load[:, 7 * 24 : 9 * 24] *= 2  # Would change what last-week says, were it asked now.
    assert list(score(world, 16).skill_pct) == [0, 0, 0, 0]


def test_a_run_at_an_earlier_time_does_not_use_later_readings_or_lose_their_scores(world):
    world.forecast(14)
    world.forecast(17)
    later = score(world, 20)
    assert list(score(world, 15).hours) == [24] * 4
    assert score(world, 20).equals(later)


def test_a_damaged_forecast_does_not_stop_the_others_being_scored(world, caplog):
    world.forecast(14)
    world.forecast(15)
    world.damage(FORECASTS)
    assert list(score(world, 20).hours) == [48] * 4
    assert set(world.lake.read(SCORED_HOURS).issued_at) == {day(14)} and "is damaged" in caplog.text


def test_recent_scores_end_at_the_newest_and_are_thinned_to_fit():
    keys = [str(IssueKey(day(number), "0000", 48)) for number in range(60)]
    scored = Manifest(parts={key: Part(file="", checksum="", rows=10) for key in keys})
    assert recent_keys(scored, day(50), 6, max_rows=60) == keys[44:50]
    assert recent_keys(scored, day(500), 6, max_rows=30) == keys[55::2]
