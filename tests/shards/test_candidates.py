"""In a large portfolio, only some series are candidates to donate."""

import numpy as np
import pandas as pd
import pytest

from loadkin.lake.lake import Lake
from loadkin.schemas.similarity import DONORS
from loadkin.settings import Settings
from loadkin.similarity import donors, search
from loadkin.stages.donors import rank_donors
from tests.quality.lakes import DAY, START, drop, readings, validated

pytestmark = pytest.mark.slow

SETTINGS = Settings(timezone="UTC", donors={"count": 3}, compute={"shard_meters": 40})
HOURS = np.arange(24 * 17)
PEAKS = {"home": 19, "bakery": 4}


def meter(name, seed, hours=slice(24 * 16)):
    peak = np.exp(-((HOURS % 24 - PEAKS[name.partition("-")[0]]) ** 2) / 6)
    kwh = 1 + 2 * peak + np.random.default_rng(seed).normal(0, 0.2, len(HOURS))
    return readings(name, kwh[hours], START + pd.Timedelta(hours=hours.start or 0))


@pytest.fixture
def lake(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "MOST_CANDIDATES", 16)
    lake = Lake.open(tmp_path, create=True)
    names = [*(f"bakery-{number}" for number in range(3)), *(f"home-{number}" for number in range(117))]
    drop(lake, "load", *(meter(name, seed) for seed, name in enumerate(names)))
    return lake


def ranked(lake, days):
    rank_donors(validated(lake, START + days * DAY, SETTINGS))
    return lake.read(DONORS)


def test_no_series_is_set_against_more_than_the_candidates_and_a_rare_kind_keeps_its_own(lake, monkeypatch):
    pools, shortlists = [], donors._shortlists
    monkeypatch.setattr(donors, "_shortlists", lambda *given: pools.append(len(given[4])) or shortlists(*given))
    table = ranked(lake, 16)
    assert pools == [16, 16, 16] and table.donor_id.nunique() <= 16
    assert (table.groupby("meter_id").size() == 3).all() and table.meter_id.nunique() == 120
    nearest = table[table["rank"] <= 2]
    assert (nearest.meter_id.str[:4] == nearest.donor_id.str[:4]).all()


def test_a_meter_that_joins_is_ranked_among_the_same_candidates(lake, monkeypatch):
    before = ranked(lake, 16)
    monkeypatch.setattr(search, "spread_sample", lambda *_: pytest.fail("the candidates were drawn again"))
    drop(lake, "joiner", meter("bakery-new", 999, slice(24 * 14, None)))
    after = ranked(lake, 17)
    pd.testing.assert_frame_equal(after[after.meter_id != "bakery-new"].reset_index(drop=True), before)
    assert set(after.donor_id[after.meter_id == "bakery-new"]) == {"bakery-0", "bakery-1", "bakery-2"}
