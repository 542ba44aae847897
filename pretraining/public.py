"""The public data sets that the starter may learn from, on the local wall clock."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.data import read_set

YEAR_HOURS = 364 * 24
_SUBDIVISIONS = {"GB": "ENG", "AU": "NSW"}  # Where the sets' meters are; their registers name only the country.
_WEATHER = ["air_temperature_c", "dew_point_c"]


@dataclass(frozen=True)
class Recording:
    """The meters of one country that were read over the same years."""

    start: pd.Timestamp
    country: str
    subdivision: str
    site_ids: np.ndarray
    """[meters]"""
    load: np.ndarray
    """[meters, hours, readings an hour], over each meter's mean absolute load."""
    weather: dict[str, np.ndarray]
    """By site, [hours, 2] the temperature and the dew point."""

    def year(self, rng: np.random.Generator) -> "Recording":
        days = int(rng.integers((self.load.shape[1] - YEAR_HOURS) // 24 + 1))
        hours = slice(24 * days, 24 * days + YEAR_HOURS)
        load = self.load[:, hours]
        read = np.isfinite(load).mean(axis=(1, 2)) > 0.3
        weather = {site_id: values[hours] for site_id, values in self.weather.items()}
        start = self.start + pd.Timedelta(days=days)
        return Recording(start, self.country, self.subdivision, self.site_ids[read], load[read], weather)


def read_recordings(folder: Path, *, by_first_month: bool) -> list[Recording]:
    data = read_set(folder)
    meters, loads = data.meters.set_index("meter_id"), data.loads
    meters["first"] = loads.groupby("meter_id").timestamp.min().dt.strftime("%Y-%m") if by_first_month else ""
    an_hour, by_meter = loads.timestamp.dt.minute.nunique(), dict(list(loads.groupby("meter_id")))
    sites = {} if data.weather is None else dict(list(data.weather.groupby("site_id")))
    recordings = []
    for (country, _), members in meters.groupby(["country", "first"]):
        series = [_on_the_clock(by_meter[meter_id], zone).kwh for meter_id, zone in members.timezone.items()]
        start = min(one.index[0] for one in series).ceil("D")
        end = max(max(one.index[-1] for one in series).floor("D"), start + pd.Timedelta(hours=YEAR_HOURS))
        steps, hours = (pd.date_range(start, end, freq=f"{60 // n}min", inclusive="left") for n in (an_hour, 1))
        load = np.array([one.reindex(steps) / one.abs().mean() for one in series], np.float32)
        weather = {
            site_id: _on_the_clock(sites[site_id], zone)[_WEATHER].reindex(hours).ffill(limit=3).to_numpy(np.float32)
            for site_id, zone in members.groupby("site_id").timezone.first().items()
            if site_id in sites
        }
        load = load.reshape(len(load), -1, an_hour)
        place = country, _SUBDIVISIONS.get(country, "")
        recordings.append(Recording(start, *place, members.site_id.to_numpy(), load, weather))
    return recordings


def _on_the_clock(rows: pd.DataFrame, zone: str) -> pd.DataFrame:
    rows = rows.set_index(rows.timestamp.dt.tz_convert(zone).dt.tz_localize(None)).sort_index()
    return rows[~rows.index.duplicated()]
