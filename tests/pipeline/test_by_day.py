"""A lake that forecast on days 30 and 36, and missed those between."""

import shutil
from datetime import date

import dagster as dg
import pandas as pd
import pytest

from loadkin import open_lake
from loadkin.lake.lake import Lake
from loadkin.settings import parse_settings
from loadkin.stages.backfill import _issue_time, _weeks
from pipeline.definitions import lake_definitions
from pipeline.execution import QUIET
from pipeline.failures import failure_of
from pipeline.instance import open_instance
from tests.operations.lakes import FIRST_RUN_DAY, METER_IDS, at, drop, readings, succeed

LAST_DAY = FIRST_RUN_DAY + 6
MISSED = range(FIRST_RUN_DAY + 1, LAST_DAY)
SIX = pd.Timedelta(hours=6)
JOINS = FIRST_RUN_DAY + 3


def key(day):
    return str(at(day).date())


def later_readings():
    return pd.concat([readings(FIRST_RUN_DAY, LAST_DAY), readings(JOINS, LAST_DAY, ["joiner"])])


def backfill(folder, first, last, request=None, **options):
    """As the daemon launches a range of days. Gives the cause of a failure."""
    tags = {"dagster/asset_partition_range_start": key(first), "dagster/asset_partition_range_end": key(last)}
    config = QUIET | {"resources": {"request": {"config": request or {}}}}
    with open_instance(Lake.open(folder)) as instance:
        job = lake_definitions(folder).resolve_job_def("backfill")
        result = job.execute_in_process(config, instance, tags=tags, raise_on_error=False, **options)
        return None if result.success else failure_of(instance, result.run_id).message


def shown(folder, asset):
    """The newest metadata of each day that the UI shows as filled."""
    with open_instance(Lake.open(folder)) as instance:
        records = instance.fetch_materializations(dg.AssetKey(asset), limit=100, ascending=True).records
    materializations = (record.asset_materialization for record in records)
    return {
        event.partition: {name: entry.value for name, entry in event.metadata.items()} for event in materializations
    }


def files_of(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and ".local" not in path.parts)
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def with_gap(trained, tmp_path_factory):
    folder = shutil.copytree(trained, tmp_path_factory.mktemp("gap") / "lake")
    drop(folder, "later.csv", later_readings())
    succeed("run", "--lake", folder)
    return folder


@pytest.fixture(scope="module")
def filled(with_gap, tmp_path_factory):
    folder = shutil.copytree(with_gap, tmp_path_factory.mktemp("filled") / "lake")
    assert backfill(folder, FIRST_RUN_DAY, LAST_DAY) is None
    return folder


def test_runs_fill_their_own_days_so_that_the_missed_ones_show(with_gap):
    definition = lake_definitions(with_gap).resolve_assets_def("forecasts_by_day")
    days = definition.partitions_def.get_partition_keys(at(LAST_DAY) + SIX)
    assert days == [key(day) for day in range(FIRST_RUN_DAY, LAST_DAY + 1)]
    assert definition.backfill_policy == dg.BackfillPolicy.single_run()
    assert set(shown(with_gap, "forecasts_by_day")) == {key(FIRST_RUN_DAY), key(LAST_DAY)}
    ((day, scores),) = shown(with_gap, "scores_by_day").items()
    metrics = open_lake(with_gap).table("forecast_metrics")
    assert (day, scores["scored_steps"]) == (key(FIRST_RUN_DAY), 48 * len(METER_IDS))
    assert scores["median_skill_pct"] == pytest.approx(metrics.skill_pct.median())
    assert scores["median_coverage90_pct"] == pytest.approx(metrics.coverage90_pct.median())


def test_one_run_fills_the_missed_days_marks_them_and_changes_nothing_else(with_gap, filled):
    marks = {key(day): day in MISSED for day in range(FIRST_RUN_DAY, LAST_DAY + 1)}
    for asset in ("forecasts_by_day", "scores_by_day"):
        assert {day: metadata["backfilled"] for day, metadata in shown(filled, asset).items()} == marks
    forecasts = open_lake(filled).table("forecasts_backfilled")
    assert set(forecasts.issued_at) == {at(day) + SIX for day in MISSED}
    assert set(forecasts.method) == {"auto"}
    assert forecasts.issued_at[forecasts.meter_id == "joiner"].min() == at(JOINS + 1) + SIX
    assert {path: content for path, content in files_of(filled).items() if "_backfilled" not in path} == files_of(
        with_gap
    )


def test_backfilled_days_are_scored_against_the_readings_that_have_come(filled):
    scored = open_lake(filled).table("scored_hours_backfilled")
    measured = later_readings().set_index(["meter_id", "timestamp"]).kwh
    assert scored.kwh.to_numpy() == pytest.approx(
        measured[list(zip(scored.meter_id, scored.interval_start, strict=True))].to_numpy(), abs=1e-3
    )
    steps = {day: metadata["scored_steps"] for day, metadata in shown(filled, "scores_by_day").items()}
    assert [steps[key(day)] for day in (MISSED[0], MISSED[-1], LAST_DAY)] == [48 * 5, 18 * 6, 0]


def test_a_backfilled_day_sees_no_later_reading_and_loses_its_scores_when_it_is_made_again(filled, tmp_path):
    folder, cut = shutil.copytree(filled, tmp_path / "lake"), at(MISSED[1]) + SIX
    rows = later_readings()
    drop(folder, "later.csv", rows.assign(kwh=rows.kwh.where(rows.timestamp < cut, 1.5 * rows.kwh + 1)))
    succeed("run", "--lake", folder)
    assert backfill(folder, MISSED[0], MISSED[2], asset_selection=[dg.AssetKey("forecasts_by_day")]) is None
    before, after = (open_lake(lake).table("forecasts_backfilled") for lake in (filled, folder))
    pd.testing.assert_frame_equal(before[before.issued_at <= cut], after[after.issued_at <= cut], check_exact=True)
    changed = after.issued_at == at(MISSED[2]) + SIX
    assert after.q50[changed].sum() > before.q50[changed].sum()
    assert set(open_lake(folder).table("scored_hours_backfilled").issued_at) == {at(day) + SIX for day in MISSED[3:]}


def test_what_cannot_be_backfilled_is_refused_with_the_remedy(with_gap, tmp_path):
    folder = shutil.copytree(with_gap, tmp_path / "lake")
    assert "Run the forecast job first" in backfill(folder, MISSED[0], LAST_DAY + 1)
    assert "Leave as_of and method out" in backfill(folder, MISSED[0], MISSED[0], {"method": "profile"})
    scores_alone = [dg.AssetKey("scores_by_day")]
    assert "Materialize forecasts_by_day" in backfill(folder, MISSED[0], MISSED[0], asset_selection=scores_alone)
    assert files_of(folder) == files_of(with_gap)


def test_a_day_on_which_every_meter_was_stale_is_named_and_the_others_are_kept(folder):
    drop(folder, "resumed.csv", readings(0, 3).assign(timestamp=lambda rows: rows.timestamp + (at(50) - at(0))))
    succeed("run", "--lake", folder)
    assert f"Nothing can be forecast on {key(44)}, {key(45)}:" in backfill(folder, 43, 45)
    assert set(open_lake(folder).table("forecasts_backfilled").issued_at) == {at(43) + SIX}


def test_models_are_trained_again_for_the_first_missed_day_that_is_a_week_on():
    weeks = _weeks([date(2025, 3, day) for day in (1, 2, 7, 8, 14, 30)])
    assert [[day.day for day in week] for week in weeks] == [[1, 2, 7], [8, 14], [30]]


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ('timezone = "Europe/Berlin"\nforecast_at = ["18:00", "6:30"]', "2025-03-30T04:00Z"),
        ('timezone = "Europe/Berlin"\ngate_closure = "12:00"', "2025-03-30T09:00Z"),
        ('timezone = "Asia/Kolkata"\nforecast_at = []', "2025-03-29T19:00Z"),
    ],
)
def test_a_backfilled_day_is_issued_when_the_schedule_would_have_run(schedule, expected):
    settings = parse_settings(f"[schedule]\n{schedule}".encode())
    assert _issue_time(date(2025, 3, 30), settings) == pd.Timestamp(expected)


def test_a_backfill_in_shards_gives_each_meter_the_same_medians(with_gap, filled, tmp_path):
    folder = shutil.copytree(with_gap, tmp_path / "lake")
    with (folder / "loadkin.toml").open("a") as settings:
        settings.write("\n[compute]\nshard_meters = 2\n")
    assert backfill(folder, FIRST_RUN_DAY, LAST_DAY) is None
    for name, more in (("forecasts_backfilled", []), ("scored_hours_backfilled", ["kwh"])):
        columns = ["meter_id", "issued_at", "interval_start", "method", "q50", *more]
        pd.testing.assert_frame_equal(
            *(open_lake(lake_folder).table(name)[columns] for lake_folder in (folder, filled)), rtol=1e-4
        )
