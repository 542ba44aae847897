"""The public data sets that the starter may learn from, on the local wall clock."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.data import DataSet, read_set

YEAR_DAYS = 364
LONGEST_DAYS = 3 * YEAR_DAYS
WEATHER = ["air_temperature_c", "dew_point_c", "ghi_w_m2"]

_SUBDIVISIONS = {"AU": "NSW", "GB": "ENG"}  # Where the sets' meters are, if their registers name only the country.
_LAST_CAMBRIDGE_GAS = pd.Timestamp("2018-01-01", tz="UTC")  # Its later years, and its electricity, score the starter.
_HELD_OUT_SITE_IN = 8
_MANY_SITES = 20
_HELD_OUT_SITES = ("dundee",)


@dataclass(frozen=True)
class Recording:
    """Series of one country that were read over the same years."""

    start: pd.Timestamp
    country: str
    subdivision: str
    site_ids: np.ndarray
    """[series]"""
    held_out: np.ndarray
    """[series] True at a site that training does not see."""
    load: np.ndarray
    """[series, hours, readings an hour], over each series' mean absolute load."""
    weather: dict[str, np.ndarray]
    """By site, [hours, WEATHER], NaN where unknown."""

    @property
    def days(self) -> int:
        return int(self.load.shape[1] // 24)

    def only(self, chosen: np.ndarray) -> "Recording":
        return replace(self, site_ids=self.site_ids[chosen], held_out=self.held_out[chosen], load=self.load[chosen])

    def span(self, rng: np.random.Generator, most_days: int = LONGEST_DAYS) -> "Recording":
        """A random stretch of whole weeks, without the series that have few readings in it."""
        days = min(most_days, self.days // 7 * 7)
        first = int(rng.integers(self.days - days + 1))
        hours = slice(24 * first, 24 * (first + days))
        weather = {site_id: values[hours] for site_id, values in self.weather.items()}
        span = replace(self, start=self.start + pd.Timedelta(days=first), load=self.load[:, hours], weather=weather)
        return span.only(np.isfinite(span.load).mean(axis=(1, 2)) > 0.25)


def read_public_sets(folder: Path) -> dict[str, list[Recording]]:
    """By the kind of load."""

    def recordings(name: str, *by: str) -> list[Recording]:
        return _recordings(read_set(folder / name), list(by))

    cambridge = read_set(folder / "cambridge")
    gas = cambridge.loads[(cambridge.loads.carrier == "gas") & (cambridge.loads.timestamp < _LAST_CAMBRIDGE_GAS)]
    norway = read_set(folder / "norway")
    electric, heating = (
        replace(norway, loads=norway.loads[norway.loads.carrier == name]) for name in ("electricity", "heating")
    )
    return {
        "buildings": [*recordings("buildings", "first_month"), *recordings("bdg1-other", "first_month")],
        "buildings over years": _recordings(electric, ["site_id"]),
        "gas and heat": [*_recordings(replace(cambridge, loads=gas), []), *_recordings(heating, ["site_id"])],
        "homes": recordings("sgsc-homes"),
        "solar homes": recordings("fontana-solar-homes"),
        "balancing authorities": recordings("eia-930"),
        "businesses and plants": [*recordings("simbench"), *recordings("tetouan"), *recordings("steel-plant")],
        "charging sites": recordings("ev-charging", "site_id"),
    }


def _recordings(data: DataSet, by: list[str]) -> list[Recording]:
    """One for each country and each value of these columns."""
    by_meter = dict(list(data.loads.groupby("meter_id")))
    meters = data.meters.set_index("meter_id").loc[list(by_meter)]
    meters["first_month"] = data.loads.groupby("meter_id").timestamp.min().dt.strftime("%Y-%m")
    drawn = meters.site_id.map(lambda site_id: zlib.crc32(site_id.encode()) % _HELD_OUT_SITE_IN == 0)
    meters["held_out"] = (drawn & (meters.site_id.nunique() >= _MANY_SITES)) | meters.site_id.isin(_HELD_OUT_SITES)
    an_hour = data.loads.timestamp.dt.minute.nunique()
    sites = {} if data.weather is None else dict(list(data.weather.groupby("site_id")))
    recordings = []
    for (country, *_), members in meters.groupby(["country", *by]):
        series = [_on_the_clock(by_meter[meter_id], zone).kwh for meter_id, zone in members.timezone.items()]
        start = min(load.index[0] for load in series).ceil("D")
        end = max(max(load.index[-1] for load in series).floor("D"), start + pd.Timedelta(days=YEAR_DAYS))
        steps, hours = (pd.date_range(start, end, freq=f"{60 // n}min", inclusive="left") for n in (an_hour, 1))
        load = np.array([load.reindex(steps) / max(load.abs().mean(), 1e-9) for load in series], np.float32)
        weather = {
            site_id: _on_the_clock(sites[site_id], zone).reindex(hours, columns=WEATHER).ffill(limit=3).to_numpy("f4")
            for site_id, zone in members.groupby("site_id").timezone.first().items()
            if site_id in sites
        }
        named = members.get("subdivision", pd.Series()).dropna()
        region = country, named.iloc[0] if len(named) else _SUBDIVISIONS.get(country, "")
        ids, held_out = members.site_id.to_numpy(), members.held_out.to_numpy(bool)
        recordings.append(Recording(start, *region, ids, held_out, load.reshape(len(load), -1, an_hour), weather))
    return recordings


def _on_the_clock(rows: pd.DataFrame, zone: str) -> pd.DataFrame:
    rows = rows.set_index(rows.timestamp.dt.tz_convert(zone).dt.tz_localize(None)).sort_index()
    return rows[~rows.index.duplicated()]
