import csv
import io
from datetime import datetime

import pandas as pd
import pytest
from openpyxl import load_workbook
from openpyxl.utils.escape import unescape

import loadkin
from loadkin.lake.lake import Lake
from loadkin.reports.export import local_forecasts, xlsx_of
from loadkin.stages.forecasting import issue_forecasts
from loadkin.stages.totals import issue_totals
from pipeline.cli import main
from tests.reports.world import AWKWARD, FORMULA, run_on

pytestmark = pytest.mark.slow


def exported(capsysbinary, lake, *options):
    assert main(["export", "--lake", str(lake), *options]) == 0
    return list(csv.DictReader(io.StringIO(capsysbinary.readouterr().out.decode())))


def test_the_repeated_hour_of_a_clock_change_is_told_apart(capsysbinary, reported):
    rows = exported(capsysbinary, reported, "--meters", "NA")
    assert len(rows) == 48
    assert [row["interval_start"] for row in rows[12:14]] == ["2024-10-27T02:00:00+02:00", "2024-10-27T02:00:00+01:00"]


def test_each_meter_keeps_its_own_clock_unless_one_is_given(capsysbinary, reported):
    def first_intervals(*options):
        return [row["interval_start"] for row in exported(capsysbinary, reported, *options)[::48]]

    chosen = ("--meters", "NA,__proto__")
    assert first_intervals(*chosen) == ["2024-10-26T14:00:00+02:00", "2024-10-26T17:30:00+05:30"]
    assert first_intervals(*chosen, "--timezone", "America/New_York") == ["2024-10-26T08:00:00-04:00"] * 2


@pytest.mark.parametrize(
    ("unit", "in_a_kwh"), [("mwh", 0.001), ("kW", 1), ("MJ", 3.6), ("therm", 0.0341214), ("ton-hour", 0.284345)]
)
def test_values_are_in_the_unit_asked_for(capsysbinary, reported, unit, in_a_kwh):
    issued = pd.read_parquet(reported / "forecasts/latest.parquet").query("meter_id == 'NA'")
    rows = exported(capsysbinary, reported, "--meters", "NA", "--unit", unit)
    assert [float(row["q90"]) for row in rows] == pytest.approx(list(issued.q90 * in_a_kwh), rel=1e-5)
    assert rows[0]["unit"].lower() == unit.lower()


def test_a_csv_file_holds_no_formula_and_tells_excel_its_encoding(reported, tmp_path):
    assert main(["export", "--lake", str(reported), "--out", str(tmp_path / "out.csv")]) == 0
    text = (tmp_path / "out.csv").read_text(encoding="utf-8")
    assert text.startswith("\ufeffmeter_id,")
    names = {row[0] for row in list(csv.reader(io.StringIO(text)))[1:]}
    assert names == {*AWKWARD, "new", f"'{FORMULA}"} - {FORMULA}


def test_a_workbook_keeps_names_as_text_and_times_as_times(reported, tmp_path):
    assert main(["export", "--lake", str(reported), "--out", str(tmp_path / "out.xlsx")]) == 0
    sheet = load_workbook(tmp_path / "out.xlsx").active
    assert {(cell.value, cell.data_type) for cell in sheet["A"][1:]} == {(name, "s") for name in [*AWKWARD, "new"]}
    repeated = [(row[4], row[5]) for row in sheet.iter_rows(min_row=14, max_row=15, values_only=True)]
    assert repeated == [(datetime(2024, 10, 27, 2), "UTC+02:00"), (datetime(2024, 10, 27, 2), "UTC+01:00")]


def test_a_workbook_holds_names_that_xml_cannot(reported):
    names = ["bell\x07", "#N/A", "_x0041_"]
    rows = local_forecasts(Lake.open(reported)).head(3).assign(meter_id=names)
    cells = load_workbook(io.BytesIO(xlsx_of(rows))).active["A"][1:]
    assert [(unescape(cell.value), cell.data_type) for cell in cells] == [(name, "s") for name in names]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--meters", "neww"], 'Did you mean "new"?'),
        (["--meters", "gone"], "quality.html says why"),
        (["--unit", "litre"], "Use one of: Wh, kWh"),
        (["--timezone", "Berlin"], "is not a time zone"),
    ],
)
def test_a_wrong_option_is_explained_and_nothing_is_written(capsys, reported, tmp_path, options, message):
    assert main(["export", "--lake", str(reported), "--out", str(tmp_path / "out.csv"), *options]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_lake_with_no_forecast_says_how_to_get_one(capsys, tmp_path):
    (tmp_path / "inbox").mkdir()
    assert main(["export", "--lake", str(tmp_path)]) == 1
    assert "loadkin run" in capsys.readouterr().err


def test_further_quantiles_reach_the_published_files_the_tables_and_the_export(capsysbinary, own_lake):
    with (own_lake / "loadkin.toml").open("a") as settings:
        settings.write("quantiles = [0.99]\n")
    for stage in (issue_forecasts, issue_totals):
        stage(run_on(own_lake))
    for name in ("latest", "groups", "daily"):
        rows = pd.read_csv(own_lake / f"forecasts/{name}.csv")
        assert (rows.q99 >= rows.q95).all() and (rows.q99 > rows.q95).any()
    issued = pd.read_parquet(own_lake / "forecasts/latest.parquet")
    assert list(loadkin.open_lake(own_lake).table("latest").q99) == list(issued.q99)
    rows = exported(capsysbinary, own_lake, "--meters", "NA", "--unit", "MWh")
    assert [float(row["q99"]) for row in rows] == pytest.approx(list(issued.q99[issued.meter_id == "NA"] / 1000))
