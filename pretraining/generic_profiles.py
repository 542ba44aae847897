"""Makes the generic load profiles that serve a portfolio with no interval readings, from the starter's data.

    python -m pretraining.generic_profiles DATA

Each public series gets the long-term model's fit of its last year or two. The series of each kind of customer are
then grouped by K-medoids on their weeks and seasons, and each group's mean is one profile.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.data import DataSet, hourly, read_set
from loadkin.events.known import KnownEvents
from loadkin.events.schedule import Schedule
from loadkin.features.history import History
from loadkin.longterm.bills import Bills
from loadkin.longterm.blocks import blocks
from loadkin.longterm.fitting import fit
from loadkin.longterm.model import HISTORY_DAYS
from loadkin.longterm.profiles import GENERIC_FILE, LoadProfiles
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.source import METERS
from loadkin.similarity.kmedoids import cluster_points
from loadkin.times import DAY, HOUR

# The set, its carrier, and the end of the readings that are used. Norway's stop before the closures of 2020.
_SOURCES = (
    ("buildings", "electricity", "2016-01-01"),
    ("norway", "electricity", "2020-01-01"),
    ("sgsc-homes", "electricity", "2014-01-01"),
    ("simbench", "electricity", "2017-01-01"),
    ("eia-930", "electricity", "2020-01-01"),
    ("norway", "heating", "2020-01-01"),
    ("cambridge", "gas", "2018-01-01"),
)
_KINDS = {
    "home": ("home",),
    "office": ("Office", "office"),
    "school": ("Primary/Secondary Classroom", "school", "kindergarten"),
    "university": ("College Classroom", "College Laboratory"),
    "care home": ("Dormitory", "nursing home"),
    "business": ("business", "farm"),
    "grid": ("grid",),
}
_PROFILES_OF_A_KIND, _LEAST_MEMBERS, _LEAST_DAYS = 3, 4, 330
_KWH_AN_HOUR = {"home": 0.5, "business": 5, "grid": 20_000}  # One of the sets is scaled, so its sizes say nothing.


def fitted_profiles(data: DataSet, end: pd.Timestamp) -> Iterator[LoadProfiles]:
    start = end - HISTORY_DAYS * DAY
    load = data.loads.pivot(index="timestamp", columns="meter_id", values="kwh")
    load = load.reindex(pd.date_range(start, end - HOUR, freq="h"))
    load = load.loc[:, (load.count() >= 24 * _LEAST_DAYS) & (load.min() >= 0) & (load.mean() > 0)]
    register = data.meters.set_index("meter_id").loc[load.columns].reset_index()
    series = register.reindex(columns=METERS.schema.names).assign(carrier=data.loads.carrier.iloc[0], labels="{}")
    series["kind"] = register.get("use", register.get("kind", "grid"))
    weather = CLEAN_WEATHER.empty_frame()
    if data.weather is not None:
        weather = data.weather.rename(columns={"timestamp": "interval_start"}).reindex(columns=weather.columns)
        weather["issued_at"] = pd.Series(pd.NaT, weather.index, "datetime64[us, UTC]")
    values = load.to_numpy(np.float32).T
    portfolio = History(series, start, values, np.isfinite(values), np.zeros(values.shape, bool), weather).at(end, 1)
    for block in blocks(portfolio, portfolio, Bills(), KnownEvents(Schedule(), EVENT_EFFECTS.empty_frame())):
        yield fit(block, LoadProfiles.flat()).profiles


def generic(profiles: LoadProfiles) -> LoadProfiles:
    is_heat = profiles.series.carrier != "electricity"
    kinds = profiles.series.kind.map({name: kind for kind, names in _KINDS.items() for name in names}).mask(is_heat, "")
    points = np.hstack([profiles.year.mean(axis=1).reshape(len(profiles), -1), 2 * profiles.year.mean(axis=(2, 3))])
    rows, weights = [], []
    for kind, members in kinds.groupby(kinds).indices.items():
        most = _PROFILES_OF_A_KIND * (1 if kind else 2)
        labels = cluster_points(points[members].astype(float), max_k=most).trials[-1].labels
        for label in np.flatnonzero(np.bincount(labels) >= _LEAST_MEMBERS):
            chosen = members[labels == label]
            size = _KWH_AN_HOUR.get(str(kind), np.median(profiles.size[chosen]))
            rows.append(
                {"carrier": "electricity" if kind else "heating", "kind": kind, "series": len(chosen), "size": size}
            )
            weights.append(np.isin(np.arange(len(profiles)), chosen))
    table = pd.DataFrame(rows)
    mixed = profiles.mixed(np.array(weights, np.float32), table.drop(columns="size"))
    return replace(mixed, size=table["size"].to_numpy())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public data sets")
    folder, pieces = parser.parse_args().data, list[LoadProfiles]()
    for name, carrier, end in _SOURCES:
        pieces += fitted_profiles(hourly(read_set(folder / name), carrier), pd.Timestamp(end, tz="UTC"))
    profiles = generic(LoadProfiles.joined(pieces))
    profiles.save_as_generic(GENERIC_FILE)
    print(profiles.series.assign(size=profiles.size, volatility=profiles.volatility).round(2).to_string())


if __name__ == "__main__":
    main()
