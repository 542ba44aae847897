"""How often the rules for changes in a meter speak on public data, and how many planted changes of unit they find.

Run `python -m benchmarks.meter_changes DATA/buildings DATA/homes`. benchmarks/quality.md has the results.
"""

import argparse
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.data import read_set
from loadkin.ingest.meters import WeatherSites, describe_meters
from loadkin.ingest.spans import reading_spans
from loadkin.quality.cleaning import UNIT, ZERO, CleanHours, clean_hours
from loadkin.quality.false_readings import runs
from loadkin.quality.hourly import HourlySums
from loadkin.quality.levels import daily_levels
from loadkin.quality.readings import Readings
from loadkin.quality.units import PREFIX, conversions_between, find_unit_changes, unit_factors
from loadkin.quality.zeros import since_first_load, without_usual_zeros
from loadkin.schemas.table import SERIES, TIME
from loadkin.settings import Settings
from loadkin.times import DAY, HOUR, hour_offsets, portfolio_end

SETTINGS = Settings(timezone="UTC")
METERS_AT_ONCE = 40


class Cleaned:
    """Readings taken through ingest and cleaning, as of their end."""

    def __init__(self, readings: pd.DataFrame) -> None:
        table = pa.Table.from_pandas(readings[[*SERIES, "interval_minutes", "kwh"]], preserve_index=False)
        spans = reading_spans(
            table.append_column("interval_start", pa.array(readings.interval_start, TIME)), None, False
        )
        self.described = describe_meters(spans, {}, WeatherSites.of([], {}), SETTINGS).to_pandas()
        start, end = readings.interval_start.min().floor("D"), readings.interval_start.max().floor("D") + DAY
        self.meters = since_first_load(self.described, end)
        self.levels = daily_levels(spans, self.meters, end)
        self.units = find_unit_changes(self.levels, SETTINGS.quality)
        to_kwh = partial(unit_factors, start, self.meters, conversions_between(self.units, start, end))
        rows = Readings.of(pa.table(readings), self.meters)
        sums = HourlySums.of(rows, hour_offsets(self.meters), start, (end - start) // HOUR)
        self.hours: CleanHours = clean_hours(sums, SETTINGS.quality, to_kwh)


def alarms(cleaned: Cleaned) -> dict[str, int]:
    hours = cleaned.hours
    rows, first, last = runs((hours.kwh == 0) | (hours.flags == ZERO))
    zeros = cleaned.meters[SERIES].iloc[rows]
    zeros = zeros.assign(kind="zero", start=hours.start + first * HOUR, end=hours.start + last * HOUR)
    zeros = zeros[last - first >= SETTINGS.quality.zero_hours]
    unusual = without_usual_zeros(zeros, cleaned.levels)
    return {
        "series": len(cleaned.meters),
        "with strays": sum("lie far" in " ".join(meter_warnings) for meter_warnings in cleaned.meters.warnings),
        "with a change of unit": int((hours.flags == UNIT).any(axis=1).sum()),
        "with leading zeros": int(cleaned.described.first_load_at.notna().sum()),
        "stretches of zeros": len(zeros),
        "of them unusual": len(unusual),
    }


def planted(readings: pd.DataFrame, valid: Cleaned, rng: np.random.Generator) -> dict[str, int]:
    """Each series is put in Wh before, after or between two readings in its middle 80%."""
    series = readings.groupby(SERIES)
    share, series_codes = series.cumcount() / series.kwh.transform("size"), series.ngroup().to_numpy()
    first, last = np.sort(rng.uniform(0.1, 0.9, (2, series.ngroups)), axis=0)
    first[0::3], last[1::3] = 0, 1
    in_wh = share.between(first[series_codes], last[series_codes])
    spoilt = Cleaned(readings.assign(kwh=readings.kwh * np.where(in_wh, PREFIX, 1)))
    detected = (spoilt.hours.flags == UNIT).any(axis=1)
    true, seen = np.abs(valid.hours.kwh), np.abs(spoilt.hours.kwh)
    wrong = ((seen > true * PREFIX / 2) | (true > seen * PREFIX / 2)).sum(axis=1)
    return {"planted and named": int(detected.sum()), "and at most a day wrong": int((detected & (wrong <= 24)).sum())}


def measure(folder: Path) -> Counter[str]:
    readings = read_set(folder).loads.dropna().rename(columns={"timestamp": "interval_start"})
    minutes = 60 / readings.interval_start.dt.minute.nunique()
    readings = readings.assign(interval_minutes=minutes, direction="import", known_at=readings.interval_start)
    counts, meters, rng = Counter[str](), [], np.random.default_rng(0)
    for _, rows in readings.groupby(readings.meter_id.factorize()[0] // METERS_AT_ONCE):
        cleaned = Cleaned(rows)
        counts.update(alarms(cleaned) | planted(rows, cleaned, rng))
        meters.append(cleaned.described)
    every = pd.concat(meters)
    counts["outvoted"] = (every.last_reading_end > portfolio_end(every, pd.Timestamp.now("UTC"))).sum()
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    table = pd.DataFrame({folder.name: measure(folder) for folder in parser.parse_args().folders})
    print(table.assign(all=table.sum(axis=1)).T.to_string())


if __name__ == "__main__":
    main()
