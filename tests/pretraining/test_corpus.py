"""The starter's training, on small simulated sets that stand in for the public ones."""

import numpy as np
import pandas as pd
import pytest
import torch

from loadkin.methods.auto.checkpoints import ensemble_of, starter
from loadkin.methods.auto.sampling import Sampler
from loadkin.methods.auto.tensors import CONTEXT_DAYS
from loadkin.methods.auto.trainer import Batch
from pretraining.__main__ import ARCHITECTURE
from pretraining.batches import AUGMENTATION
from pretraining.calendars import Calendar, observed_closures, term_breaks
from pretraining.corpus import SHARES, Corpus, held_out_weeks, recorded_group
from pretraining.groups import joined
from pretraining.public import read_public_sets

SETS = "buildings bdg1-other norway cambridge sgsc-homes fontana-solar-homes"
SETS += " eia-930 simbench tetouan steel-plant ev-charging"


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    """Each set has 420 days from June 2017. Cambridge's load is negative wherever the starter may not learn from it."""
    folder, rng = tmp_path_factory.mktemp("public"), np.random.default_rng(0)
    times = pd.date_range("2017-06-01", periods=420 * 24, freq="h", tz="UTC")
    week = 1 + (times.day_of_week < 5) * times.hour.isin(range(8, 18))
    for name in SETS.split():
        carriers = {"norway": ["electricity", "heating"], "cambridge": ["electricity", "gas"]}.get(
            name, ["electricity"]
        )
        meters = pd.DataFrame(
            {"meter_id": ["a", "b"], "site_id": ["town", "dundee" if name == "ev-charging" else "town"]}
        )
        loads = pd.concat(
            pd.DataFrame(
                {"meter_id": meter_id, "carrier": carrier, "timestamp": times, "value": week + rng.random(len(times))}
            )
            for meter_id in meters.meter_id
            for carrier in carriers
        )
        if name == "cambridge":
            loads.loc[(loads.carrier == "electricity") | (loads.timestamp.dt.year >= 2018), "value"] = -1.0
        (folder / name).mkdir()
        meters.assign(timezone="UTC", country="GB", unit="kWh").to_csv(folder / name / "meters.csv", index=False)
        loads.to_parquet(folder / name / "loads.parquet")
        weather = pd.DataFrame(
            {"site_id": "town", "timestamp": times, "air_temperature_c": rng.normal(10, 5, len(times))}
        )
        weather.to_parquet(folder / name / "weather.parquet")
    return read_public_sets(folder)


def test_of_cambridge_only_the_gas_before_2018_is_read(recordings):
    cambridge = recordings["gas and heat"][0]
    assert np.isfinite(cambridge.load).sum() == 2 * 24 * (pd.Timestamp("2018-01-01") - pd.Timestamp("2017-06-01")).days
    assert np.nanmin(cambridge.load) > 0


def test_a_site_that_is_held_out_is_not_trained_on(recordings):
    assert [list(recording.site_ids) for recording in recordings["charging sites"]] == [["dundee"], ["town"]]
    assert [list(recording.site_ids) for recording in Corpus(recordings).training["charging sites"]] == [["town"]]


def test_every_kind_of_load_that_has_a_share_is_drawn(recordings):
    groups = Corpus(recordings).groups(np.random.default_rng(0))
    assert {group.kind for group in groups} == SHARES.keys()
    assert sum(SHARES.values()) == pytest.approx(1)
    assert all(np.isfinite(group.load).any() and not np.isinf(group.load).any() for group in groups)


def test_groups_of_other_lengths_give_the_same_forecasts_joined_as_apart_and_can_be_learnt_from(recordings):
    rng, network = np.random.default_rng(0), ensemble_of(starter(), "cpu").members[0]
    groups = [recorded_group(rng, "", recordings["buildings"][0].span(rng, days)) for days in (420, 140)]
    (longer, _), (shorter, usable) = (group.augmented(rng) for group in groups)
    among_all = np.zeros((4, longer.load.shape[1]))
    among_all[2:, : usable.shape[1]] = usable
    losses = []
    for sampler in (Sampler.of(shorter, usable), Sampler.of(joined([longer, shorter]), among_all)):
        batch = Batch.of(sampler, sampler.draw(np.random.default_rng(1), 32, 48, AUGMENTATION), ARCHITECTURE)
        losses.append(batch.objective(batch.windows.unscaled(network(batch.windows))))
    # The joined tensors have room for more donors, which changes the ones that a young meter is given at random.
    assert losses[1].item() == pytest.approx(losses[0].item(), rel=0.1)
    losses[1].backward()
    assert all(torch.isfinite(parameter.grad).all() for parameter in network.parameters())
    assert network.memory.token.weight.grad.any()


def test_whole_weeks_are_held_out_and_the_same_ones_in_every_group():
    def held_out(start):
        calendar = Calendar(pd.Timestamp(start), 700, "GB", "")
        dates = pd.date_range(calendar.start - pd.Timedelta(days=CONTEXT_DAYS), periods=CONTEXT_DAYS + 701)
        return [day for day in dates[held_out_weeks(calendar)] if day.year == 2018]

    days = held_out("2017-06-01")
    assert days == held_out("2017-09-13")
    assert [day.day_of_week for day in days] == 3 * list(range(7))


def test_simulated_meters_observe_listed_days_as_often_as_the_list_says():
    calendar, rng = Calendar(pd.Timestamp("2018-01-01"), 364, "US", "TX"), np.random.default_rng(0)
    closed = np.concatenate([observed_closures(rng, calendar, calendar.listed, 4) for _ in range(200)]) > 0
    chance = calendar.within(calendar.listed.closure)
    assert closed.mean(axis=0) == pytest.approx(chance, abs=0.1)
    assert not closed[:, chance == 0].any()


def test_simulated_breaks_come_back_a_year_later():
    calendar, rng = Calendar(pd.Timestamp("2016-01-04"), 728, "DE", "BY"), np.random.default_rng(0)
    breaks = np.array([term_breaks(rng, calendar) for _ in range(20)])
    assert np.corrcoef(breaks[:, :364].ravel(), breaks[:, 364:].ravel())[0, 1] > 0.7
