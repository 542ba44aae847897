import io
import shutil

import numpy as np
import pandas as pd
import pytest

from loadkin.features.dataset import Dataset
from loadkin.forecasting.refitting import Drift
from loadkin.lake.lake import Lake
from loadkin.schemas.quality import METER_PROFILES
from loadkin.schemas.similarity import CENTRES, DAY_TYPES, DONORS, K_CHOICE, SHAPE_CLUSTERS
from loadkin.settings import Settings
from loadkin.similarity import clusters as clustering_core
from loadkin.similarity import search
from loadkin.stages import due
from loadkin.stages.clustering import cluster_shapes, type_days
from loadkin.stages.donors import PUBLISHED_DONORS, rank_donors
from tests.quality.lakes import DAY, START, cleaned, drop, office, readings, validated

pytestmark = pytest.mark.slow

TODAY = START + 63 * DAY  # A Monday.
SETTINGS = Settings(timezone="UTC", donors={"count": 2})
STAGES = (cluster_shapes, type_days, rank_donors)
OFFICES, BARS = [f"office{n}" for n in range(4)], [f"bar{n}" for n in range(4)]


def bar(days, seed):
    hours = np.arange(days * 24)
    return 3 + 9 * (hours % 24 >= 20) * (hours // 24 % 7 >= 4) + np.random.default_rng(seed).normal(0, 0.2, len(hours))


def compare(run):
    for stage in STAGES:
        stage(run)
    return run


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    lake = Lake.open(folder, create=True)
    offices = [readings(name, office(75, seed)) for seed, name in enumerate(OFFICES)]
    young = readings("young", office(75, 9))[60 * 24 :]
    drop(lake, "load", *offices, *(readings(name, bar(75, seed)) for seed, name in enumerate(BARS)), young)
    compare(validated(lake, TODAY, SETTINGS))
    return folder


@pytest.fixture
def lake(compared, tmp_path):
    return Lake.open(shutil.copytree(compared, tmp_path / "lake"))


@pytest.fixture
def calls(monkeypatch):
    """Which clusterings were fitted, and which meters ranked."""
    calls = []

    def note(module, name, describe):
        work = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: calls.extend(describe(*a)) or work(*a, **k))

    note(clustering_core, "cluster_series", lambda _: ["kshape"])
    note(clustering_core, "cluster_points", lambda _: ["kmedoids"])
    note(search, "donor_table", lambda portfolio, rows, _: portfolio.series.meter_id.iloc[rows])
    return calls


def donors_in(lake):
    return lake.read(DONORS).groupby("meter_id").donor_id.agg(list).to_dict()


def test_offices_and_bars_fall_into_two_clusters_with_centres_on_the_clock(lake):
    clusters = lake.read(SHAPE_CLUSTERS).set_index("meter_id").cluster
    assert [clusters[kind].nunique() for kind in ([*OFFICES, "young"], BARS, OFFICES + BARS)] == [1, 1, 2]
    centre = lake.read(CENTRES, ["shape_clusters"]).set_index("cluster").loc[clusters["office0"]]
    assert centre.members == 5 and np.reshape(centre["shape"], (7, 24))[:5].mean(axis=0).argmax() == 13
    assert lake.read(K_CHOICE, ["shape_clusters"]).query("chosen").k.item() == 2


def test_working_days_and_weekends_are_different_types_of_day(lake):
    days = lake.read(DAY_TYPES).query("meter_id == 'office0'")
    working = pd.to_datetime(days.date).dt.day_of_week < 5
    assert (len(days), max(days.date)) == (56, (TODAY - DAY).date())
    assert set(days.day_type[working]).isdisjoint(days.day_type[~working])


def test_donors_are_published_and_published_again_if_lost(lake):
    lake.storage.remove(PUBLISHED_DONORS)
    rank_donors(cleaned(lake, TODAY, SETTINGS))
    published = pd.read_parquet(io.BytesIO(lake.storage.read(PUBLISHED_DONORS)))
    assert list(published) == ["meter_id", "carrier", "donor_id", "rank", "sbd", "mmd", "weight"]
    assert len(published) == 18 and set(published.donor_id[published.meter_id == "young"]) <= set(OFFICES)


def test_nothing_new_reads_no_load(lake, monkeypatch):
    monkeypatch.setattr(Dataset, "history", lambda *_: pytest.fail("the load was read"))
    compare(cleaned(lake, TODAY, SETTINGS))


def test_a_new_meter_and_a_growing_one_are_placed_without_the_rest_being_redone(lake, calls):
    before = donors_in(lake)
    drop(lake, "new", readings("new bar", bar(64, 5)).tail(4 * 24))
    compare(validated(lake, TODAY + DAY, SETTINGS))
    assert sorted(calls) == ["new bar", "young"]
    after, clusters = donors_in(lake), lake.read(SHAPE_CLUSTERS).set_index("meter_id").cluster
    assert set(after["new bar"]) <= set(BARS) and clusters["new bar"] == clusters["bar0"]
    assert all(after[name] == before[name] for name in OFFICES + BARS)
    assert max(lake.read(DAY_TYPES).date) == TODAY.date()


@pytest.mark.parametrize("how", ["retired", "unfit"])
def test_a_donor_that_can_no_longer_serve_is_replaced(lake, calls, how):
    before = donors_in(lake)
    lost, settings = before["young"][0], SETTINGS
    if how == "retired":
        settings = Settings(timezone="UTC", donors=SETTINGS.donors, meters={lost: {"retired": True}})
    else:
        profiles = lake.read(METER_PROFILES)
        profiles.loc[profiles.meter_id == lost, "verdict"] = "not_fit_to_donate"
        lake.write(METER_PROFILES, profiles)
    rank_donors(cleaned(lake, TODAY, settings))
    after = donors_in(lake)
    assert set(calls) == {name for name, donors in before.items() if lost in donors}
    assert all(len(donors) == 2 and lost not in donors for donors in after.values())
    assert (lost in after) == (how == "unfit")


@pytest.mark.parametrize(
    "changes",
    [{"as_of": TODAY + 7 * DAY}, {"as_of": TODAY - DAY}, {"as_of": TODAY, "retrain": True}],
    ids=["a week old", "an earlier issue time", "asked for"],
)
def test_all_is_made_anew_when_due(lake, calls, changes):
    compare(cleaned(lake, settings=SETTINGS, **changes))
    assert set(calls) == {"kshape", "kmedoids", "young", *OFFICES, *BARS}
    assert lake.manifest(DONORS).data_end == changes["as_of"]


@pytest.mark.parametrize("drifting", [["bar1"], OFFICES + BARS], ids=["one", "most"])
def test_a_drifting_meter_is_ranked_again_and_a_drifting_portfolio_compared_anew(lake, calls, monkeypatch, drifting):
    starts = {(name, "electricity"): TODAY if name in drifting else None for name in OFFICES + BARS}
    monkeypatch.setattr(due, "find_drift", lambda _: Drift(starts))
    compare(cleaned(lake, TODAY + 2 * DAY, SETTINGS))
    assert set(calls) == {"young", *drifting, *(["kshape", "kmedoids"] if len(drifting) > 1 else [])}


def test_changed_settings_make_the_donors_due_and_leave_the_clusters(lake, calls):
    compare(cleaned(lake, TODAY, Settings(timezone="UTC", donors={"count": 3})))
    assert len(lake.read(DONORS)) == 27 and "kshape" not in calls


def test_clusters_are_found_again_when_the_portfolio_has_outgrown_them(tmp_path):
    lake = Lake.open(tmp_path, create=True)
    drop(lake, "first", readings("office", office(7)))
    cluster_shapes(cleaned(lake))
    drop(lake, "more", *(readings(name, bar(7, 0)) for name in BARS))
    cluster_shapes(cleaned(lake))
    assert sorted(lake.read(CENTRES).members) == [1, 4]


def test_lost_centres_are_found_again(lake):
    before = lake.read_arrow(CENTRES)
    lake.commit(CENTRES, {})
    compare(cleaned(lake, TODAY, SETTINGS))
    assert lake.read_arrow(CENTRES).equals(before)


def test_one_constant_meter_is_compared_from_before_its_first_reading_on(tmp_path):
    lake = Lake.open(tmp_path, create=True)
    drop(lake, "load", readings("only", np.zeros(48)))
    compare(cleaned(lake, START - DAY))
    assert lake.read(SHAPE_CLUSTERS).empty and lake.read(DAY_TYPES).empty
    compare(cleaned(lake))
    assert (lake.read(SHAPE_CLUSTERS).cluster.tolist(), lake.read(DAY_TYPES).day_type.tolist()) == ([0], [0, 0])
    assert lake.read(DONORS).empty
