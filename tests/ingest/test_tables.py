import gzip
import io
import json
from datetime import datetime

import pandas as pd
import pytest

from loadkin.ingest.containers import delimited
from loadkin.ingest.zones import Zones
from tests.ingest.files import lines, read_with_notes, readings, refusal, starts, workbook, zipped

HOURS = ["2024-03-13 00:00", "2024-03-13 01:00", "2024-03-13 02:00"]
VALUES = [1.5, 1234.25, 2.0]
RECORDS = [{"time": time, "kwh": value} for time, value in zip(HOURS, VALUES, strict=True)]
CSV = lines("time,kwh", *(f"{row['time']},{row['kwh']}" for row in RECORDS))


def table(header, *columns, stamps=HOURS):
    return lines(header, *(",".join(map(str, row)) for row in zip(stamps, *columns, strict=True)))


def parquet(frame):
    sink = io.BytesIO()
    frame.to_parquet(sink)
    return sink.getvalue()


SAVED_AS = {
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "old mac": CSV.replace("\n", "\r"),
    "german": "Zählerwerte\n\nZeit;Verbrauch [kWh]\n13.03.2024 00:00;1,5\n13.03.2024 01:00;1.234,25\n"
    "Zeit;Verbrauch [kWh]\n;\n13.03.2024 02:00;2\nSumme;1.237,75\n".encode("cp1252"),
    "french": "Date;Heure;Consommation (kWh)\n13/03/2024;00h00;1,5\n13/03/2024;01h00;1 234,25\n13/03/2024;02h00;2\n",
    "american": "Date,Time,Usage,Cost\n,,kWh,$\n"
    '3/13/24,12:00 AM,1.5,1\n3/13/24,1:00 AM,"1,234.25",2\n3/13/24,2:00 AM,2,3\n',
    "epoch": table("ts,kwh", VALUES, stamps=[1710288000000, 1710291600000, 1710295200000]),
    "serial": table("Date,kwh", VALUES, stamps=[45364, 45364.04167, 45364.08333]),
    "parts": table("Year,Month,Day,Hour,kwh", [3] * 3, [13] * 3, [0, 1, 2], VALUES, stamps=[2024] * 3),
    "hour ending": table("Date,Hour Ending,kwh", [1, 2, 3], VALUES, stamps=["13 Mar 2024"] * 3),
    "gzip": gzip.compress(CSV.encode()),
    "zip": zipped({"notes.txt": "Thank you for your custom.", "data/part.csv": CSV}),
    "records": json.dumps({"count": 3, "results": RECORDS}),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "arrays": json.dumps({"time": HOURS, "kwh": VALUES}),
    "keyed": json.dumps({"kwh": dict(zip(HOURS, VALUES, strict=True))}),
    "parquet": parquet(pd.DataFrame({"kwh": VALUES}, pd.to_datetime(HOURS, utc=True).tz_convert("Asia/Tokyo"))),
    "workbook": workbook(
        {
            "About": [["Report"], ["Made", datetime(2024, 4, 1)]],
            "Data": [
                ["Title"],
                [],
                [None, "Time", "kWh"],
                *([None, datetime(2024, 3, 13, n), VALUES[n]] for n in range(3)),
            ],
        }
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_same_readings_come_out_however_they_were_saved(form):
    rows = readings(SAVED_AS[form], timezone="UTC")
    assert list(rows.interval_start) == starts(HOURS[0], 3)
    assert list(rows.kwh) == VALUES
    assert set(rows.meter_id) == {"download"}


@pytest.mark.parametrize(
    ("heading", "carrier", "kwh"),
    [
        ("Energy (Wh)", "electricity", 0.008),
        ("consumptionKWh", "electricity", 8),
        ("Energy (K Wh)", "electricity", 8),
        ("Leistung in kW", "electricity", 2),
        ("load_mw", "electricity", 2000),
        ("Energy [J]", "electricity", 8 / 3.6e6),
        ("Usage (therms)", "gas", 8 * 29.3071),
        ("Steam (kBTU)", "heating", 8 * 0.293071),
        ("Ton-hours", "cooling", 8 * 3.51685),
    ],
)
def test_power_is_multiplied_by_the_interval_and_energy_is_not(heading, carrier, kwh):
    rows = readings(table(f"time,{heading}", [8] * 3, stamps=starts("2024-01-01", 3, 15)))
    assert list(rows.kwh) == pytest.approx([kwh] * 3, rel=1e-5)
    assert set(rows.carrier) == {carrier}


@pytest.mark.parametrize(
    ("content", "setting", "answer"),
    [
        (CSV, "timezone", "UTC"),
        (table("time UTC,value", VALUES), "unit", "kWh"),
        (table("time UTC,kwh", VALUES, stamps=[f"03/04/2025 0{n}:00" for n in range(3)]), "date_order", "dmy"),
        (table("time UTC,kwh", VALUES, stamps=[f"03/24 0{n}:00" for n in range(3)]), "year", 2024),
        (table("time UTC,kwh", ["1.234", "987", "1.100"]).replace(",", ";"), "decimal", ","),
        (table("time UTC,Gas (m3)", VALUES), "kwh_per_m3", 10),
        (table("time UTC,BTU", VALUES), "carrier", "heating"),
        (table("time,kwh", [1], stamps=["2024-01-01T00:15Z"]), "interval_minutes", 15),
        (table("time,kwh", list(range(5, 20)), stamps=starts("2024-01-01", 15)), "cumulative", False),
    ],
)
def test_what_a_file_leaves_open_is_asked_and_a_setting_settles_it(content, setting, answer):
    assert f"\n{setting} = " in refusal(content)
    assert len(readings(content, **{setting: answer})) == content.count("\n") - 1


@pytest.mark.parametrize("total", ["Total (kWh)", "Campus (kWh)"])
def test_a_wide_table_has_a_meter_a_column_but_for_totals_and_costs(total):
    content = table(
        f"time UTC,Library (kWh),Gym (kWh),{total},Cost,kvarh", [1, 3, 2], [4, 1, 5], [5, 4, 7], [9] * 3, [7] * 3
    )
    assert readings(content).groupby("meter_id").kwh.sum().to_dict() == {"Gym": 10, "Library": 6}


@pytest.mark.parametrize(
    ("header", "second", "meters"),
    [
        ("High School (kWh),School (kWh)", [4, 1, 5], {"High School", "School"}),
        ("House,Garage", [4, 1, 5], {"House", "Garage"}),
        ("Library (kWh),Gym (kWh)", [""] * 3, {"Library"}),
    ],
)
def test_a_column_keeps_its_name_whatever_that_is_and_whichever_others_have_values(header, second, meters):
    assert set(readings(table(f"time UTC,{header}", [1, 3, 2], second), unit="kWh").meter_id) == meters


def test_tariffs_add_up_and_export_stays_apart():
    content = table(
        "time UTC,Bezug HT kWh,Bezug NT kWh,Einspeisung kWh,Netto kWh", [1, 0, 2], [0, 3, 1], [-2, 0, -1], [-1, 3, 2]
    )
    assert readings(content).groupby("direction").kwh.agg(list).to_dict() == {"import": [1, 3, 3], "export": [2, 0, 1]}


def test_ids_are_kept_as_written():
    ids = ["007", "NA", "../x", "Süd / 北", "1e3"]
    content = lines("meter_id,timestamp,kwh", *(f"{meter},{time}Z,1" for meter in ids for time in HOURS))
    assert set(readings(content).meter_id) == set(ids)


@pytest.mark.parametrize(
    ("path", "meter"),
    [
        ("shop/2024/03/export.csv", "shop"),
        ("shop_2024-03.csv", "shop"),
        ("shop April 2024 (1).csv.gz", "shop"),
        ("shop_20240301_to_20240331.csv", "shop"),
        ("1200034567890.csv", "1200034567890"),
    ],
)
def test_next_months_download_extends_the_same_meter(path, meter):
    assert set(readings(CSV, path, timezone="UTC").meter_id) == {meter}


def test_a_preamble_gives_the_meter_and_unit_but_no_name_is_kept():
    head = lines("Name,Ada Lovelace", "Address,9 Secret Lane", "Account Number,555", "Meter Number,0042", "UOM,Wh", "")
    contents, notes = read_with_notes(head + table("time UTC,Consumption", [500] * 3))
    assert set(contents.readings.meter_id) == {"0042"}
    assert list(contents.readings.kwh) == [0.5] * 3
    assert "Ada" not in notes and "Secret" not in notes


def test_files_joined_end_to_end_keep_their_own_meters():
    content = "".join(f"Meter Number,{n}1\n" + table("time UTC,kwh", [n] * 3) for n in (1, 2))
    assert readings(content).groupby("meter_id").kwh.sum().to_dict() == {"11": 3, "21": 6}


def test_sheets_are_one_meter_if_they_follow_one_another_and_several_if_they_overlap():
    def sheet(day, value):
        return [["time", "kwh"], *([datetime(2024, 3, day, hour), value] for hour in range(3))]

    assert set(readings(workbook({"a": sheet(1, 1), "b": sheet(2, 2)}), timezone="UTC").meter_id) == {"download"}
    assert set(readings(workbook({"a": sheet(1, 1), "b": sheet(1, 2)}), timezone="UTC").meter_id) == {"a", "b"}


def test_each_meter_is_read_in_its_own_zone_and_one_without_stops_no_other():
    content = lines("meter_id,timestamp,kwh", *(f"{meter},{time},1" for meter in "abc" for time in HOURS))
    contents, notes = read_with_notes(content, zones=Zones(None, {"a": "Asia/Kolkata", "b": "America/Denver"}))
    first = contents.readings.groupby("meter_id", observed=True).interval_start.min().to_dict()
    assert first == {"a": pd.Timestamp("2024-03-12 18:30Z"), "b": pd.Timestamp("2024-03-13 06:00Z")}
    assert "stamps of c" in notes


def test_a_bad_cell_is_reported_with_its_row_and_many_refuse_the_file():
    contents, notes = read_with_notes(table("time UTC,kwh", [1, "about 2", 3]))
    assert list(contents.readings.kwh) == [1, 3]
    assert 'row 3, column "kwh": "about 2"' in notes
    assert "is not a date" in refusal(
        table("time,kwh", [1] * 12, stamps=[*starts("2024-01-01", 8), *["31.2.24 x"] * 4])
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        ("meter_id,timestamp,kwh\n", "no rows"),
        (table("time UTC,kwh", [1] * 3, [5] * 3), "decimal comma"),
        (table("time UTC,kwh", [1, 3, 2, 1], stamps=starts("2024-01-01 12:00", 4, 2880)), "2 days apart"),
        (table("time,who,kwh", "ab" * 6, range(12), stamps=sorted(starts("2024-01-01", 6) * 2)), "several meters"),
        (CSV.replace("1.5", '"1.5'), "quote"),
        (table("time UTC,kwh", VALUES, stamps=[*HOURS[:2], "2199-01-01 00:00"]), "limit is 150"),
        ("time," + "a," * 20_001 + "\n", "limit is 20,000"),
        (gzip.compress(b"0" * 2**25), "unpacks"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV.encode())))), "within archives"),
        ('{"a":' * 60 + "1" + "}" * 60, "nested"),
        (zipped({"a.csv": CSV})[:-30], "cut short"),
        (b"PAR1" + bytes(50), "cut short"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(content, cause):
    assert cause in refusal(content)


def test_a_workbook_with_a_stray_cell_in_its_far_corner_is_refused_before_it_is_loaded():
    from openpyxl import Workbook

    book, sink = Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD1000000"] = "time", 1
    book.save(sink)
    assert "16,384 columns" in refusal(sink.getvalue())


@pytest.mark.parametrize("middle", ["", "a note\n"])
def test_large_files_are_split_as_small_ones_are(monkeypatch, middle):
    rows = [f"m{n % 3},{time},{n % 7}.5\n" for n, time in enumerate(sorted(starts("2024-01-01", 200) * 3))]
    content = "meter_id,timestamp,kwh\n" + "".join(rows[:99]) + middle + "".join(rows[99:]) + "Total,,9\nm1,2024-"
    expected = readings(content)
    monkeypatch.setattr(delimited, "FAST_PATH_BYTES", 0)
    pd.testing.assert_frame_equal(readings(content), expected)
    assert len(expected) == 600


def test_a_change_of_step_is_followed_and_a_gap_is_not_a_long_reading():
    ends = [*starts("2024-01-01 00:30", 30, 30), *starts("2024-01-01 15:10", 12, 10)]
    del ends[5]
    rows = readings(table("end,Power (W)", [600] * 41, stamps=ends))
    assert list(rows.interval_minutes) == [30] * 29 + [10] * 12
    assert rows.kwh.sum() == pytest.approx(29 * 0.3 + 12 * 0.1)


def test_a_register_survives_a_gap_a_glitch_and_a_swap():
    totals = [5000, 5001, 5003, 0, 5005, 5006, "", "", 5012, 5013, 7, 9]
    rows = readings(table("time,Meter reading (kWh)", totals, stamps=starts("2024-01-01", 12)), cumulative=True)
    assert list(rows.kwh) == [1, 2, 1, 1, 1, 2, 2, 2, 1, 2]
    assert list(rows.interval_start.dt.hour) == [0, 1, 2, 3, 4, 5, 6, 7, 8, 10]
    assert list(rows.known_at.dt.hour.dropna()) == [4, 4, 8, 8, 8]


def test_running_totals_are_told_from_interval_values_under_the_same_heading():
    used = pd.Series([0.2, 0.5, 0.1, 0.4] * 8)
    for values, expected in ((used, used), (used.cumsum() + 800, used[1:])):
        rows = readings(table("time,kWh", values.round(1), stamps=starts("2024-01-01", 32)))
        assert list(rows.kwh) == pytest.approx(list(expected))


@pytest.mark.parametrize(
    "titles",
    [
        [f"{hour:02d}:00" for hour in range(24)],
        [f"[{hour:02d}:00]" for hour in range(1, 25)],
        [f"{hour:02d}:00-{(hour + 1) % 24:02d}:00" for hour in range(24)],
        [f"kWh_{hour}" for hour in range(1, 25)],
    ],
)
def test_a_row_a_day_leaves_out_the_daily_total_and_the_reactive_block(titles):
    header = ",".join(["Date", "Total", *titles, *(f"kVArh_{n}" for n in range(1, 25)), "MPAN"])
    rows = readings(
        lines(header, ",".join(map(str, ["2024-01-13", 276, *range(24), *[9] * 24, 1200034567890]))), timezone="UTC"
    )
    assert list(rows.kwh) == list(range(24))
    assert list(rows.interval_start) == starts("2024-01-13", 24)
    assert set(rows.meter_id) == {"1200034567890"}
