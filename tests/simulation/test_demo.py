import pandas as pd
import pytest

from loadkin.errors import LakeError
from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.quality import ANOMALIES, FAULTS, METER_PROFILES
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.source import FILES
from loadkin.settings import Settings
from loadkin.stages.dataset import read_dataset
from loadkin.stages.demo import write_demo
from loadkin.stages.donors import rank_donors
from loadkin.stages.ingest.stage import ingest_inbox
from tests.quality.lakes import DAY, drop, office, readings, validated

pytestmark = pytest.mark.slow

NOW = pd.Timestamp("2025-04-10 09:40", tz="UTC")


def contents(lake):
    return {path: lake.storage.read(path) for path in lake.storage.files("")}


@pytest.fixture
def lake(tmp_path):
    return Lake.open(tmp_path, create=True)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    lake = Lake.open(tmp_path_factory.mktemp("demo"), create=True)
    write_demo(lake, NOW)
    run = validated(lake, NOW, Settings())
    rank_donors(run)
    return run


def test_the_planted_faults_are_found_and_no_others(demo):
    faults, profiles = demo.lake.read(FAULTS), demo.lake.read(METER_PROFILES)
    assert set(zip(faults.meter_id, faults.kind, strict=True)) == {
        ("home-02", "filled"),
        ("office-04", "gap"),
        ("shop-03", "stuck"),
        ("office-07", "stuck"),
        ("school-02", "spike"),
    }
    assert profiles[profiles.verdict != "fine"].set_index("meter_id").verdict.to_dict() == {
        **dict.fromkeys(["office-04", "shop-03", "school-02", "shop-01"], "warning"),
        "office-07": "not_fit_to_donate",
        "home-08": "not_forecastable",
    }
    assert demo.lake.read(ANOMALIES).query("kind == 'stuck'").meter_id.tolist() == ["office-07", "shop-03"]
    assert list(demo.lake.read(FILES).query("status != 'read'").path) == ["inbox/simulated-broken-export.csv"]


def test_the_portfolio_is_labelled_and_has_export_three_carriers_and_a_weather_forecast(demo):
    portfolio = read_dataset(demo).history(28).at(demo.issue_time, 48)
    assert demo.meters.labels.str.contains("simulated").all()
    assert portfolio.load[portfolio.rows["solar-home-01", "electricity"]].min() < 0
    assert sum(meter_id == "campus-hall" for meter_id, _ in portfolio.keys) == 3
    assert list(portfolio.weather_sources[:-1]) == ["forecast", "forecast"]


def test_each_new_meter_is_nearest_to_one_of_its_kind(demo):
    nearest = demo.lake.read(DONORS).query("rank == 1 and meter_id.str.startswith('new-')")
    kinds = nearest.donor_id.replace("campus-hall", "office-00").str[:-3]
    assert len(nearest) == 5 and list("new-" + kinds) == list(nearest.meter_id)


def test_a_later_demo_replaces_an_earlier_one_and_is_the_same_as_a_fresh_one(demo, lake):
    lake.storage.write("inbox/meters.csv", b"meter_id,timezone\n# example,UTC\n")
    write_demo(lake, NOW - 3 * DAY)
    ingest_inbox(Run(lake, Settings(), now=NOW))
    write_demo(lake, NOW)
    assert lake.read(FILES).empty
    assert contents(lake).items() <= contents(demo.lake).items()


@pytest.mark.parametrize("other", ["readings", "register", "readings in a demo", "readings no longer in the inbox"])
def test_a_lake_with_other_data_is_refused_and_left_as_it_was(lake, other):
    if other == "register":
        lake.storage.write("inbox/meters.csv", b"meter_id,timezone\nmine,UTC\n")
    else:
        if other == "readings in a demo":
            write_demo(lake, NOW)
        drop(lake, "mine", readings("mine", office(2)))
    if other == "readings no longer in the inbox":
        ingest_inbox(Run(lake, Settings(), now=NOW))
        lake.storage.remove("inbox/mine.parquet")
    before = contents(lake)
    with pytest.raises(LakeError, match="not the demo's"):
        write_demo(lake, NOW)
    assert contents(lake) == before
