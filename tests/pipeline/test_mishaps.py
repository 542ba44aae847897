"""Runs that must leave the serving lake as it is, and a method that breaks."""

import shutil

from loadkin.lake.lake import Lake
from loadkin.methods.auto import METHOD
from loadkin.schemas import serving, similarity, totals
from tests.operations.lakes import FIRST_RUN_DAY, SETTINGS, at, drop, latest, loadkin, readings, succeed

CARRIED_OVER = (
    *(serving.MODELS, serving.MODEL_WEIGHTS, serving.ADAPTATIONS, serving.ADAPTED_WEIGHTS, similarity.DONORS),
    *(serving.SCORED_HOURS, serving.FORECAST_METRICS, totals.SCORED_TOTALS),
)


def test_a_look_at_the_past_or_at_another_method_leaves_no_trace_in_what_serves(trained, tmp_path):
    looked, untouched = (shutil.copytree(trained, tmp_path / name) for name in ("looked", "untouched"))
    before = [Lake.open(looked).manifest(table) for table in CARRIED_OVER]
    outcome = succeed("run", "--lake", looked, "--as-of", at(FIRST_RUN_DAY - 5).isoformat())
    assert set(latest(looked).issued_at) == {at(FIRST_RUN_DAY - 5)} and "Trial" in outcome.out
    succeed("run", "--lake", looked, "--method", "profile")
    assert set(latest(looked).method) == {"profile"}
    assert [Lake.open(looked).manifest(table) for table in CARRIED_OVER] == before
    for folder in (looked, untouched):
        drop(folder, "next.csv", readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 1))
        assert "Trial" not in succeed("run", "--lake", folder).out
    assert latest(looked).equals(latest(untouched))
    for table in (serving.SCORED_HOURS, serving.FORECAST_METRICS, totals.SCORED_TOTALS):
        assert Lake.open(looked).read(table).equals(Lake.open(untouched).read(table)), table.name


def test_a_method_that_fails_for_every_meter_is_told_everywhere(trained, tmp_path, monkeypatch, webhook):
    def broken(*_):
        raise RuntimeError("out of order")

    folder = shutil.copytree(trained, tmp_path / "lake")
    (folder / "loadkin.toml").write_text(SETTINGS + webhook.settings)
    drop(folder, "next.csv", readings(FIRST_RUN_DAY, FIRST_RUN_DAY + 1))
    monkeypatch.setattr(type(METHOD), "forecast_with_mean", broken)
    outcome = loadkin("run", "--lake", folder, "--strict")
    assert outcome.code == 1 and "--strict: the method auto failed" in outcome.err
    assert set(zip(latest(folder).method, latest(folder).issued_at, strict=True)) == {
        ("profile", at(FIRST_RUN_DAY + 1))
    }
    assert outcome.out.split()[:2] == ["Failed", "auto"] and "out of order" in outcome.out
    assert "methods_serve" in str(webhook.messages) and "out of order" in str(webhook.messages)
    assert "The method auto failed for all its meters" in (folder / "reports/index.html").read_text()
    assert "out of order" in succeed("status", "--lake", folder).out
