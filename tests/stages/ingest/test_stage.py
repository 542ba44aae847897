import io
import json
import os
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from loadkin.errors import DamagedFileError, LakeError, RefusedFileError
from loadkin.ingest.inspect import inspect_file
from loadkin.lake.lake import Lake
from loadkin.lake.storage import Storage
from loadkin.run import Run
from loadkin.schemas.source import FILES, METER_READINGS, METERS
from loadkin.settings import Settings
from loadkin.stages.ingest import intake
from loadkin.stages.ingest.inbox import list_inbox, waiting_files
from loadkin.stages.ingest.ledger import LEDGER
from loadkin.stages.ingest.merged import StoredReadings, merged_weather
from loadkin.stages.ingest.stage import ingest_inbox
from pipeline.cli import main
from tests.ingest.files import csv, lines, load, starts, temperatures
from tests.ingest.test_formats import WEATHER_FILES

NOW = pd.Timestamp("2024-06-01 12:20Z")


class Inbox:
    def __init__(self, folder):
        self.lake, self.folder, self.clock = Lake.open(folder, create=True), Path(folder) / "inbox", 0

    def drop(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content, encoding="utf-8")
        self.clock += 10
        os.utime(path, (self.clock, self.clock))

    def run(self, now=NOW, **settings):
        ingest_inbox(Run(self.lake, Settings.model_validate(settings), now=now))
        self.lake.sweep()
        return self.lake.read(FILES).set_index("path").status.rename(lambda path: path.removeprefix("inbox/")).to_dict()

    def kwh(self, month="2024-05"):
        return list(StoredReadings.of(self.lake).merged(month).to_pandas().kwh)

    def meters(self):
        return self.lake.read(METERS).set_index("meter_id")


def plain(values, first="2024-05-01", minutes=60, meter="a"):
    rows = zip(starts(first, len(values), minutes), values, strict=True)
    return lines("meter_id,timestamp,kwh", *(f"{meter},{time},{value}" for time, value in rows))


@pytest.fixture
def inbox(tmp_path):
    return Inbox(tmp_path)


@pytest.fixture
def files_read(monkeypatch):
    paths, read = [], intake.read_keeping_ids
    monkeypatch.setattr(
        intake,
        "read_keeping_ids",
        lambda content, source, *rest: paths.append(source.path) or read(content, source, *rest),
    )
    return paths


def test_the_later_file_wins_and_the_same_file_twice_changes_nothing(inbox):
    inbox.drop("z.csv", plain([1, 1, 1]))
    inbox.drop("a.csv", plain([5], "2024-05-01 01:00"))
    inbox.run()
    inbox.drop("again/z.csv", plain([1, 1, 1]))
    inbox.drop("z.csv", plain([1, 1, 1]))
    assert inbox.run() == {"a.csv": "read", "again/z.csv": "duplicate", "z.csv": "read"}
    assert inbox.kwh() == [1, 5, 1]
    assert list(StoredReadings.of(inbox.lake).merged("2024-05").to_pandas().duplicates) == [0, 1, 0]


def test_a_correction_at_another_resolution_is_not_counted_twice(inbox):
    inbox.drop("quarters.csv", plain([1] * 12, minutes=15))
    inbox.drop("hours.csv", plain([8, 8], "2024-05-01 01:00"))
    inbox.drop("halves.csv", plain([3, 3], "2024-05-01 02:00", minutes=30))
    inbox.run()
    assert inbox.kwh() == [1, 1, 1, 1, 8, 3, 3]


def test_only_new_or_changed_files_are_read_and_temporary_ones_never(inbox, files_read):
    for name in ("one.csv", "~$one.xlsx", ".hidden/two.csv", "three.csv.part"):
        inbox.drop(name, plain([1, 2]))
    inbox.run()
    inbox.drop("one.csv", plain([1, 2]))
    inbox.drop("two.csv", plain([3, 4], "2024-05-02"))
    assert [file.path for file in waiting_files(inbox.lake, Settings())] == ["inbox/one.csv", "inbox/two.csv"]
    inbox.run()
    inbox.run()
    assert files_read == ["one.csv", "two.csv"]
    assert waiting_files(inbox.lake, Settings()) == []
    assert len(list_inbox(inbox.lake)) == 2


def test_readings_outlive_their_file_until_it_is_withdrawn(inbox):
    inbox.drop("latest.csv", plain([1, 2, 3]))
    inbox.run()
    inbox.drop("latest.csv", plain([9, 4], "2024-05-01 02:00"))
    inbox.run()
    inbox.drop("latest.csv", "garbage")
    assert inbox.run() == {"latest.csv": "refused"}
    (inbox.folder / "latest.csv").unlink()
    assert inbox.run() == {"latest.csv": "read"}
    assert inbox.kwh() == [1, 2, 9, 4]
    assert inbox.run(files=[{"pattern": "latest.*", "withdrawn": True}]) == {"latest.csv": "withdrawn"}
    assert inbox.kwh() == [] and inbox.meters().empty
    inbox.run()
    assert inbox.kwh() == [1, 2, 9, 4]


def test_a_file_read_while_it_grew_leaves_no_trace_of_that(inbox):
    whole = lines("timestamp,kwh,meter_id", *(f"{time},1,north" for time in starts("2024-05-01", 3)))
    inbox.drop("slow.csv", whole[:-3])
    inbox.run()
    inbox.drop("slow.csv", whole)
    inbox.run()
    assert list(inbox.meters().index) == ["north"]
    assert inbox.kwh() == [1, 1, 1]


def test_a_file_is_read_again_when_its_zone_arrives_or_changes(inbox, files_read):
    inbox.drop("loads.csv", plain([1, 2]).replace("+00:00", ""))
    assert inbox.run() == {"loads.csv": "refused"}
    assert len(waiting_files(inbox.lake, Settings(timezone="UTC"))) == 1
    inbox.run(timezone="Europe/Berlin")
    assert inbox.meters().first_reading_at["a"] == pd.Timestamp("2024-04-30 22:00Z")
    inbox.drop("sites.csv", "meter_id,timezone\na,America/Lima\n")
    inbox.run(timezone="Europe/Berlin")
    assert inbox.meters().first_reading_at["a"] == pd.Timestamp("2024-05-01 05:00Z")
    inbox.drop("sites.csv", "meter_id,timezone\na,America/Lima\nb,UTC\n")
    inbox.run(timezone="Europe/Berlin")
    assert files_read.count("loads.csv") == 3


def test_future_readings_wait_for_their_time_and_future_weather_is_a_forecast(inbox):
    inbox.drop("loads.csv", plain([1, 2, 3], "2024-06-01 11:00"))
    inbox.drop(
        "weather.csv",
        lines("site_id,timestamp,air_temperature_c", *(f"s,{t},9" for t in starts("2024-06-01 12:00", 2))),
    )
    inbox.run()
    assert inbox.kwh("2024-06") == [1, 2]
    assert "future" in inbox.lake.read(FILES).assumptions[0][0]
    inbox.run(NOW + pd.Timedelta(hours=2))
    assert inbox.kwh("2024-06") == [1, 2, 3]
    assert list(merged_weather(inbox.lake, "2024-06").issued_at) == [pd.NaT, pd.Timestamp("2024-06-01 12:00Z")]


def test_zones_sites_and_holidays_follow_the_register_then_the_settings(inbox):
    ids = ["007", "NA", "../x", "Süd / 北", "gone"]
    for number, meter in enumerate(ids):
        inbox.drop(f"{number}.csv", plain([1, 2], meter=meter))
    register = (
        "007,york,Europe/London,gb,GB-ENG,,,school",
        "NA,,Mars/Base,XX,,48.2,11.5,",
        "../x,,,DE,ZZ,,,",
        "#example,,,,,,,",
    )
    inbox.drop("meters.csv", lines("meter_id,site_id,timezone,country,subdivision,latitude,longitude,use", *register))
    sites = "york,2024-05-01T00:00Z,9,54,-1", "munich,2024-05-01T00:00Z,9,48.1,11.6"
    inbox.drop("weather.csv", lines("site_id,timestamp,air_temperature_c,latitude,longitude", *sites))
    inbox.run(files=[{"pattern": "2.csv", "timezone": "Europe/Berlin"}], meters={"gone": {"retired": True}})
    meters = inbox.meters().loc[ids[:4]]
    warnings = meters.warnings.map(" ".join)
    assert len(inbox.meters()) == 4
    assert list(meters.timezone) == ["Europe/London", "UTC", "Europe/Berlin", "UTC"]
    assert list(meters.site_id.fillna("")) == ["york", "munich", "", ""]
    assert (meters.subdivision["007"], json.loads(meters.labels["007"]), warnings["007"]) == (
        "ENG",
        {"use": "school"},
        "",
    )
    assert '"XX"' in warnings["NA"] and "no time zone" in warnings["NA"] and '"ZZ"' in warnings["../x"]


def test_typical_year_weather_serves_simulated_loads_only_unless_the_settings_say_so(inbox):
    inbox.drop("town.epw", WEATHER_FILES["epw"][0])
    inbox.drop("real.csv", plain([1, 2], meter="real"))
    inbox.drop("model.csv", plain([1, 2], meter="model"))
    inbox.run(files=[{"pattern": "model.csv", "simulated": True}])
    assert inbox.meters().site_id.fillna("").to_dict() == {"model": "062400", "real": ""}
    inbox.run(files=[{"pattern": "*.epw", "typical_year": False}])
    assert set(inbox.meters().site_id) == {"062400"}


def test_a_damaged_part_is_read_again_from_the_inbox(inbox):
    inbox.drop("loads.csv", plain([1, 2]))
    inbox.run()
    (part,) = inbox.lake.manifest(METER_READINGS).parts.values()
    inbox.lake.storage.write(part.file, b"noise")
    with pytest.raises(DamagedFileError):
        inbox.kwh()
    inbox.lake.quarantine_damage(METER_READINGS)
    inbox.run()
    assert inbox.kwh() == [1, 2]


@pytest.mark.parametrize("writes", range(0, 16, 2))
def test_a_run_that_stops_at_any_write_is_finished_by_the_next(inbox, monkeypatch, writes):
    inbox.drop("z.csv", plain([1, 1]))
    inbox.run()
    inbox.drop("z.csv", plain([2, 2], "2024-05-01 01:00"))
    inbox.drop("a.csv", plain([3, 3], "2024-05-01 02:00"))
    left, write = iter(range(writes)), Storage.write

    def until_the_disk_is_full(storage, path, content):
        if next(left, None) is None:
            raise LakeError("No space left on device")
        write(storage, path, content)

    with monkeypatch.context() as patch, pytest.raises(LakeError):
        patch.setattr(Storage, "write", until_the_disk_is_full)
        inbox.run()
    inbox.lake.sweep()
    assert inbox.run() == {"a.csv": "read", "z.csv": "read"}
    assert inbox.kwh() == [1, 2, 3, 3]
    assert inbox.meters().last_reading_end["a"] == pd.Timestamp("2024-05-01 04:00Z")


def test_inspect_counts_a_pair_once_and_prints_settings_that_match_the_file(tmp_path):
    path = tmp_path / "may [1].csv"
    path.write_text(
        lines("time,Import kWh,Export kWh", "2024-05-01 00:00,1,0.5", "2024-05-01 00:30,2,0", "2024-05-01 00:30,2,0")
    )
    report = inspect_file(path, Settings(), "Europe/London")
    facts = json.loads(report.to_json())
    assert [facts[key] for key in ("readings", "interval_minutes", "total_import_kwh", "total_export_kwh")] == [
        2,
        30,
        3,
        0.5,
    ]
    assert facts["first_interval_start_utc"] == "2024-04-30T23:00:00Z"
    assert report.settings in report.to_text()
    assert inspect_file(path, Settings.model_validate(tomllib.loads(report.settings))).readings == 2
    with pytest.raises(RefusedFileError, match="timezone"):
        inspect_file(path, Settings())


def test_a_meter_takes_the_weather_of_its_own_file_and_the_others_keep_theirs(inbox):
    inbox.drop("town.csv", csv({"Temperature (°C)": temperatures()}))
    inbox.drop("other.csv", plain([1, 2]))
    inbox.drop("shop.csv", csv({"kWh": load(), "Temperature (°C)": temperatures() + 10}))
    inbox.run()
    assert inbox.meters().site_id.to_dict() == {"a": "town", "shop": "shop"}
    means = merged_weather(inbox.lake, "2024-05").groupby("site_id").air_temperature_c.mean()
    assert means.to_dict() == pytest.approx({"shop": 18, "town": 8})
    inbox.run(files=[{"pattern": "shop.csv", "weather_columns": {}}])
    assert set(inbox.meters().site_id) == {"town"}
    inbox.drop("meters.csv", lines("meter_id,site_id", "shop,town", "a,shop"))
    inbox.run()
    assert inbox.meters().site_id.to_dict() == {"a": "shop", "shop": "town"}


def test_a_later_download_that_happens_to_begin_at_one_o_clock_keeps_to_the_starts_of_the_first(inbox):
    values = load(73)
    inbox.drop("shop/first.csv", csv({"kWh": values[:25]}, "%F %R"))
    inbox.drop("shop/second.csv", csv({"kWh": values[25:]}, "%F %R", first="2024-05-14 01:00"))
    inbox.run(timezone="UTC")
    assert inbox.kwh() == list(values)


def test_inspect_shows_what_became_of_each_column_and_the_first_rows(tmp_path):
    path = tmp_path / "shop.csv"
    columns = {"Power (kW)": [8, 4, 2], "Voltage": 230, "Temp (°F)": [50, 59, 68], "Note": "ok"}
    path.write_text(csv(columns, minutes=30), encoding="utf-8")
    report = inspect_file(path, Settings())
    facts = json.loads(report.to_json())
    assert facts["columns"] == {
        "time": "time",
        "Power (kW)": 'load: electricity import of "shop", in kW',
        "Voltage": "left out: a voltage, current or frequency",
        "Temp (°F)": "weather: air_temperature_c, from F",
        "Note": "left out",
    }
    assert [(row["interval_start"], row["kwh"]) for row in facts["first_readings"][:2]] == [
        ("2024-05-13T00:00:00Z", 4),
        ("2024-05-13T00:30:00Z", 2),
    ]
    assert [row["air_temperature_c"] for row in facts["first_weather"]] == [10, 15, 20]
    assert "  Voltage     left out: a voltage" in report.to_text()
    assert "2024-05-13T00:30:00Z" in report.to_text()


def test_inspect_prints_to_a_console_that_lacks_the_letters_of_a_heading(tmp_path, monkeypatch):
    path, console = tmp_path / "tokyo.csv", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    path.write_text(csv({"実績(万kW)": [3, 1, 2]}), encoding="utf-8")
    monkeypatch.setattr("sys.stdout", console)
    assert main(["inspect", str(path)]) == 0
    assert b"60,000.000 kWh imported" in console.buffer.getvalue()


def test_a_file_that_the_first_release_read_is_not_asked_about_on_a_faint_doubt(inbox):
    wide = {"Consumption (kWh)": load(level=30), "Annex (kWh)": load(seed=1)}
    inbox.drop("wide.csv", csv(wide))
    inbox.drop("town.csv", csv({"Temperature (°C)": temperatures(), "xyz": load()}))
    assert set(inbox.run().values()) == {"refused"}
    inbox.run(
        files=[{"pattern": "wide.csv", "value_columns": list(wide)}, {"pattern": "town.csv", "value_columns": []}]
    )
    ledger = inbox.lake.manifest(LEDGER)
    as_released = [{key: each[key] for key in each.keys() - {"read_before"}} for each in ledger.metadata["entries"]]
    inbox.lake.commit(LEDGER, ledger.parts, fingerprint="as released", metadata={"entries": as_released})
    assert set(inbox.run().values()) == {"read"}
    inbox.drop("wide.csv", csv(wide, first="2024-05-15"))
    assert set(inbox.run().values()) == {"read"}
    assert inbox.meters().site_id.to_dict() == {"Annex": "town", "wide": "town"}
    assert sum(inbox.kwh()) == pytest.approx(2 * sum(map(sum, wide.values())))


def test_a_growing_file_that_began_in_mid_day_keeps_its_side_when_it_stops_at_midnight(inbox):
    for count in (30, 36, 37):
        inbox.drop("shop.csv", csv({"kWh": load()[:count]}, "%F %R", first="2024-05-13 13:00"))
        inbox.run(timezone="UTC")
        assert list(StoredReadings.of(inbox.lake).merged("2024-05").to_pandas().interval_start) == starts(
            "2024-05-13 13:00", count
        )


def test_a_refused_file_is_replaced_by_a_second_attempt_but_not_by_another_month(inbox):
    for name in ("usage.csv", "2024-04.csv"):
        inbox.drop(name, "meter_id,timestamp,kwh\n")
    assert set(inbox.run().values()) == {"refused"}
    assert all(reason.endswith("remove this one from the inbox.") for reason in inbox.lake.read(FILES).reason)
    inbox.drop("usage (1).csv", plain([1, 2]))
    inbox.drop("2024-05.csv", plain([3, 4]))
    statuses = inbox.run()
    assert (statuses["usage.csv"], statuses["2024-04.csv"]) == ("replaced", "refused")


def test_a_file_that_was_read_and_then_refused_is_not_refused_once_it_is_removed(inbox):
    inbox.drop("a.csv", plain([1, 2]))
    inbox.run()
    wrong = [{"value_columns": ["other"]}]
    assert inbox.run(files=wrong) == {"a.csv": "refused"}
    (inbox.folder / "a.csv").unlink()
    assert (inbox.run(files=wrong), inbox.kwh()) == ({"a.csv": "read"}, [1, 2])
