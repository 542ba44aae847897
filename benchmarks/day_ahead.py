"""Tomorrow's steps, totals and peaks, as a supplier would have had them. day-ahead.md has the protocol."""

import argparse
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

import loadkin
from benchmarks.data import DataSet, read_set
from benchmarks.tables import print_table
from loadkin.evaluation.metrics import covered, pinball_by_hour
from loadkin.quantiles import QUANTILE_NAMES

CASES = (
    *("homes-half-hourly:2013-04-22", "homes-half-hourly:2013-10-14"),
    *("nz-substations:2024-05-13", "nz-substations:2024-11-11"),
    *("wpd-substations:2020-01-27", "wpd-substations:2021-06-07"),
    *("ucsd:2019-04-15", "ucsd:2019-10-14"),
)
ISSUE_AT, LAG_HOURS = "10:00", 34
_HISTORY_DAYS, _LIMIT_DAYS, _LIMIT_LEVEL = 365, 28, 0.75
_CHANCE_BINS = (0, 0.05, 0.2, 0.4, 0.6, 0.8, 1)


def around(whole: DataSet, start: date, days: int) -> DataSet:
    first = pd.Timestamp(start, tz="UTC")
    loads = whole.loads[whole.loads.timestamp.between(first - timedelta(_HISTORY_DAYS), first + timedelta(days + 2))]
    return replace(whole, loads=loads, meters=whole.meters[whole.meters.meter_id.isin(loads.meter_id)])


def daily_peaks(data: DataSet, minutes: int) -> pd.Series:
    """In kW, by meter and local date, of the days that lack no step."""
    (zone,) = set(data.meters.timezone)
    local = data.loads.timestamp.dt.tz_convert(zone).dt.tz_localize(None).dt.normalize()
    days = data.loads.groupby(["meter_id", local.rename("date")]).kwh.agg(["max", "count"])
    midnights = [(days.index.get_level_values("date") + timedelta(later)).tz_localize(zone) for later in (0, 1)]
    return days["max"][days["count"] * timedelta(minutes=minutes) == midnights[1] - midnights[0]] * 60 / minutes


def run_case(data: DataSet, start: date, days: int, method: str | None) -> dict[str, pd.DataFrame]:
    """The meters' steps and peaks are scored here, against the readings as published."""
    minutes = 60 // data.loads.timestamp.dt.minute.nunique()
    peaks = daily_peaks(data, minutes).rename("actual").reset_index()
    known_by = pd.Timestamp(start) - timedelta(3)
    before = peaks[peaks.date.between(known_by - timedelta(_LIMIT_DAYS), known_by, "left")]
    limits = before.groupby("meter_id").actual.quantile(_LIMIT_LEVEL)
    fine, hourly = (
        loadkin.backtest(
            data.loads,
            weather=data.weather,
            meters=data.meters.assign(limit_kw=data.meters.meter_id.map(limits)),
            start=start,
            days=days,
            issue_at=ISSUE_AT,
            lag_hours=LAG_HOURS,
            step_minutes=step,
            method=method,
        )
        for step in (minutes, 60)
    )
    steps = fine.forecasts.merge(data.loads.rename(columns={"timestamp": "interval_start"}))
    hours = hourly.forecasts.set_index(["meter_id", "interval_start"])[QUANTILE_NAMES]
    even = hours.reindex(pd.MultiIndex.from_arrays([steps.meter_id, steps.interval_start.dt.floor("h")])) * minutes / 60
    actual, quantiles = steps.kwh.to_numpy(), steps[QUANTILE_NAMES].to_numpy()
    steps = steps[["meter_id", "kwh", "mean", "q50"]].assign(
        loss=pinball_by_hour(actual, quantiles),
        even_loss=pinball_by_hour(actual, even.to_numpy()),
        inside=covered(actual, quantiles),
    )
    daily = fine.daily[fine.daily.quantity == "peak_kw"].astype({"date": peaks.date.dtype}).merge(peaks)
    daily["inside"] = covered(daily.actual.to_numpy(), daily[QUANTILE_NAMES].to_numpy())
    return {"steps": steps.dropna(), "peaks": daily, "totals": fine.total_scores}


def figures(steps: pd.DataFrame, peaks: pd.DataFrame, totals: pd.DataFrame) -> list[str]:
    losses = steps.groupby(["case", "meter_id"])[["loss", "even_loss"]].sum().query("loss > 0 and even_loss > 0")

    def inside(quantity: str, of_meters: bool) -> float:
        selected = totals[(totals.quantity == quantity) & (totals.meter_id.notna() == of_meters)]
        return float(np.average(selected.coverage90_pct, weights=selected.scored)) if len(selected) else np.nan

    shares = (100 * steps.inside.mean(), 100 * peaks.inside.mean(), inside("energy_kwh", True))
    shares += (inside("step_kwh", False), inside("peak_kw", False))
    return [
        f"{np.exp(np.log(losses.loss / losses.even_loss).mean()):.3f}",
        *(f"{share:.1f}" for share in shares),
        *(f"{100 * (steps[name].sum() / steps.kwh.sum() - 1):+.1f}" for name in ("mean", "q50")),
    ]


def report(tables: dict[str, pd.DataFrame]) -> None:
    header = ["Loss over an even split's", "Steps inside, %", "Peaks", "Days' energy", "Total's steps", "Total's peaks"]
    for by in ("case", "set"):
        print_table(
            [by.capitalize(), *header, "Bias of the total, %", "Of summed medians"],
            *(
                [name, *figures(**{key: rows[rows[by] == name] for key, rows in tables.items()})]
                for name in tables["steps"][by].unique()
            ),
        )
    peaks = tables["peaks"].dropna(subset="chance_over_limit")
    bins = peaks.assign(passed=peaks.actual > peaks.limit_kw).groupby(
        pd.cut(peaks.chance_over_limit, _CHANCE_BINS, include_lowest=True), observed=True
    )
    print_table(
        ["Chance given", "Days", "Mean chance, %", "Passed, %"],
        *(
            [
                str(span),
                str(len(span_rows)),
                f"{100 * span_rows.chance_over_limit.mean():.1f}",
                f"{100 * span_rows.passed.mean():.1f}",
            ]
            for span, span_rows in bins
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("cases", nargs="*", metavar="SET:DATE", default=CASES)
    parser.add_argument("--days", type=int, default=28)
    parser.add_argument("--method")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results/day-ahead"), help="a rerun resumes here")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    tables: dict[str, list[pd.DataFrame]] = {"steps": [], "peaks": [], "totals": []}
    for case in args.cases:
        name, first = case.split(":")
        paths = {key: args.out / f"{name}_{first}_{args.days}_{args.method}_{key}.parquet" for key in tables}
        if not all(path.exists() for path in paths.values()):
            start = date.fromisoformat(first)
            data = around(read_set(args.data / name), start, args.days)
            for key, rows in run_case(data, start, args.days, args.method).items():
                rows.to_parquet(paths[key])
        for key, path in paths.items():
            tables[key].append(pd.read_parquet(path).assign(set=name, case=case))
    report({key: pd.concat(pieces) for key, pieces in tables.items()})


if __name__ == "__main__":
    main()
