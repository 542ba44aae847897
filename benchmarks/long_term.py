"""Months ahead, tomorrow from bills, and the intervals of 14 days. long-term.md has the protocol."""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from resource import RUSAGE_SELF, getrusage
from time import process_time
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import loadkin
from benchmarks.data import DataSet, hourly, read_set
from benchmarks.tables import print_table
from loadkin.evaluation.metrics import pinball_by_hour
from loadkin.longterm.clusters import LEAST_DONORS
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.times import DAY, MAX_HORIZON_HOURS

CASES = {
    "months": (
        *("bdg2:2017-01-01", "cambridge:2018-11-01"),
        *("norway:2019-02-01", "nz-substations:2024-01-01"),
    ),
    "bills": (
        *("bdg2:2017-04-15", "cambridge:2019-01-15", "homes:2013-12-15"),
        *("norway:2019-09-15", "nz-substations:2024-08-15"),
    ),
    "days": ("bdg2:2017-10-16", "cambridge:2019-03-04", "homes:2013-11-18"),
}
_MOST_TARGETS, _MOST_OTHERS, _PAST_DAYS = 30, 60, 370
_BACKTEST_DAYS = 21
Row = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """The meters of one time zone that have readings throughout. A seeded third of them are the targets."""

    data: DataSet
    start: pd.Timestamp
    load: pd.DataFrame
    """Local hours by meters."""
    targets: list[str]

    @classmethod
    def of(cls, folder: Path, start: str, days_ahead: int) -> "Case":
        data = hourly(read_set(folder))
        zone = data.meters.timezone.mode()[0]
        time, meters = pd.Timestamp(start, tz=zone), data.meters[data.meters.timezone == zone]
        load = data.loads[data.loads.meter_id.isin(meters.meter_id)]
        load = load.pivot(index="timestamp", columns="meter_id", values="kwh").asfreq("h").tz_convert(zone)
        load = load[time - _PAST_DAYS * DAY : time + days_ahead * DAY]
        is_dead = (load.diff().abs().rolling(24 * 14, min_periods=24 * 13).max() == 0).any()
        usable = load.columns[(load.notna().mean() > 0.95) & ~is_dead].to_series()
        usable = usable.sample(frac=1, random_state=time.toordinal()).tolist()
        count = min(len(usable) // 3, _MOST_TARGETS)
        return cls(replace(data, meters=meters), time, load[usable[: count + _MOST_OTHERS]], usable[:count])

    def readings(self, time: pd.Timestamp, target_days: int) -> pd.DataFrame:
        """What was read before that time. The targets keep only so many days."""
        load = self.load[self.load.index < time].copy()
        load.loc[load.index < time - target_days * DAY, self.targets] = np.nan
        return load.dropna(axis=1, how="all")

    @cached_property
    def months(self) -> pd.DataFrame:
        """The energy of each target's months. A gap counts at the mean of its month."""
        months = self.load[self.targets].resample("MS")
        return months.mean().mul(months.size(), axis=0).tz_localize(None)

    def bills(self, until: pd.Timestamp) -> pd.DataFrame:
        """Monthly bills from a year before the start."""
        first, end = (time.tz_localize(None) for time in (self.start - pd.DateOffset(years=1), until))
        rows = self.months[first:].rename_axis("start").stack().reset_index(name="kwh")
        rows["end"] = rows.start + pd.offsets.MonthEnd()
        return rows[rows.end < end]

    def context(self, *, with_weather_ahead: bool = True) -> Row:
        weather = self.data.weather
        if weather is not None and not with_weather_ahead:
            weather = weather[weather.timestamp < self.start]
        return {"weather": weather, "meters": self.data.meters}

    def scored(self, forecast: pd.DataFrame) -> pd.DataFrame:
        """The hours that were read, with their errors as shares of the meter's mean load."""
        actual = self.load.tz_convert("UTC").rename_axis("interval_start").stack().dropna().reset_index(name="kwh")
        rows = forecast.merge(actual)
        level = rows.groupby("meter_id").kwh.transform("mean").abs()
        return rows.assign(
            error=(rows["mean"] - rows.kwh).abs() / level,
            loss=pinball_by_hour(rows.kwh.to_numpy(), rows[QUANTILE_NAMES].to_numpy()) / level,
            inside=rows.kwh.between(rows.q05, rows.q95),
        )


def typical(rows: pd.DataFrame, column: str) -> float:
    """The geometric mean over the meters, in per cent."""
    return float(100 * np.exp(np.log(rows.groupby("meter_id")[column].mean()).mean()))


def months_ahead(case: Case) -> Iterator[Row]:
    bills, context = case.bills(case.start), case.context(with_weather_ahead=False)
    year = bills.groupby("meter_id", as_index=False).agg({"start": "min", "end": "max", "kwh": "sum"})
    figures = {"meters": case.data.meters.merge(year[["meter_id"]].assign(annual_kwh=year.kwh.round()), "left")}
    actual = case.months[case.start.tz_localize(None) :][:12]
    for history, days, inputs in (
        ("An annual figure, without clusters", 0, figures),
        ("An annual figure", 0, figures),
        ("One bill for the year", 0, {"bills": year}),
        ("Twelve bills", 0, {"bills": bills}),
        ("Twelve bills and 14 days", 14, {"bills": bills}),
        ("14 days", 14, {}),
        ("A year", _PAST_DAYS, {}),
    ):
        asked = context | inputs | {"meter_ids": case.targets, "start": case.start.date()}
        with patch("loadkin.longterm.model.LEAST_DONORS", np.inf if "without" in history else LEAST_DONORS):
            result = loadkin.forecast_long_term(case.readings(case.start, days), **asked)
        energy = result.periods.query("meter_id.notna() and quantity == 'energy_kwh'")
        months, whole = (energy[energy.period == period] for period in ("month", "whole"))
        months = months.merge(
            actual.set_axis(pd.Index(actual.index.date, name="start")).stack().reset_index(name="kwh")
        )
        months["error"] = (months["mean"] - months.kwh).abs() / months.meter_id.map(actual.mean())
        figures_by_table = {
            "Hourly error, %": typical(case.scored(result.hours), "error"),
            "Monthly error, %": typical(months, "error"),
            "Months inside, %": 100 * months.kwh.between(months.q05, months.q95).mean(),
            "Years inside, %": 100 * whole.meter_id.map(actual.sum()).between(whole.q05, whole.q95).mean(),
        }
        yield from ({"table": table, "row": history, "value": value} for table, value in figures_by_table.items())


def from_bills(case: Case) -> Iterator[Row]:
    end = case.start + _BACKTEST_DAYS * DAY
    asked = case.context() | {"bills": case.bills(end), "horizon_hours": 24}
    others = case.load.drop(columns=case.targets)
    backtest = loadkin.backtest(others, start=case.start.date(), days=_BACKTEST_DAYS, meter_ids=case.targets, **asked)
    alone = [loadkin.forecast(None, as_of=day, **asked) for day in pd.date_range(case.start, end - DAY, freq="3D")]
    for shape, forecast in (("With donors", backtest.forecasts), ("With generic profiles", pd.concat(alone))):
        yield {"table": "Hours inside, %", "row": shape, "value": 100 * case.scored(forecast).inside.mean()}


def days_ahead(case: Case) -> Iterator[Row]:
    weather, bills = case.data.weather, case.bills(case.start)
    model = loadkin.fit(
        case.readings(case.start, 0), as_of=case.start, horizon_hours=MAX_HORIZON_HOURS, **case.context()
    )
    week = pd.date_range(case.start, periods=7)
    for days, billed in ((0, True), (1, False), (1, True), (2, False), (2, True), (7, True), (14, True)):
        asked = {"weather": weather, "bills": bills if billed else None, "horizon_hours": 24}
        forecasts = [
            model.predict(case.readings(day, days)[case.targets] if days else None, as_of=day, **asked) for day in week
        ]
        row = f"{days} days of readings, {'with' if billed else 'without'} bills"
        yield {"table": "Pinball loss, %", "row": row, "value": typical(case.scored(pd.concat(forecasts)), "loss")}
    rows = case.scored(pd.concat(model.predict(case.readings(day, 7), weather=weather, as_of=day) for day in week[::2]))
    lead = pd.cut((rows.interval_start - rows.issued_at).dt.days + 1, [0, 1, 3, 7, 10, 14])
    for (is_new, span), inside in rows.groupby([rows.meter_id.isin(case.targets), lead]).inside.mean().items():
        row = f"{'A week' if is_new else 'A year'} of readings, days {span.left + 1} to {span.right}"
        yield {"table": "Hours inside, %", "row": row, "value": 100 * inside}


def print_speed(folder: Path) -> None:
    data, began = read_set(folder), process_time()
    result = loadkin.forecast_long_term(data.loads, weather=data.weather, meters=data.meters, start="2015-12-01")
    seconds, peak_gb = process_time() - began, getrusage(RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{result.hours.meter_id.nunique()} meters: {seconds:.1f} s, and {peak_gb:.2f} GB at the peak")


def main() -> None:
    parts = {"months": (months_ahead, 367), "bills": (from_bills, _BACKTEST_DAYS + 31), "days": (days_ahead, 22)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("part", choices=[*parts, "speed"])
    parser.add_argument("cases", nargs="*", metavar="SET:DATE", help="for months, the first of a month")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results/long-term"), help="a rerun resumes here")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)
    if args.part == "speed":
        print_speed(args.data / "buildings")
        return
    (measure, days), pieces = parts[args.part], []
    for name, start in (case.split(":") for case in args.cases or CASES[args.part]):
        if not (path := args.out / f"{args.part}_{name}_{start}.csv").exists():
            case = Case.of(args.data / name, start, days)
            pd.DataFrame(measure(case)).assign(case=f"`{name}` {start} ({len(case.targets)})").to_csv(path, index=False)
        pieces.append(pd.read_csv(path))
    for title, table in pd.concat(pieces).groupby("table", sort=False):
        values = table.pivot_table("value", "row", "case", sort=False)
        print_table(
            [str(title), *values], *([name, *(f"{value:.1f}" for value in row)] for name, *row in values.itertuples())
        )


if __name__ == "__main__":
    main()
