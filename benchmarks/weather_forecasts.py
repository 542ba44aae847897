"""ERCOT's zones a day ahead, issued at 10:00 with the weather forecasts of the time. accuracy.md has the method."""

import argparse
from datetime import date
from pathlib import Path

import pandas as pd

import loadkin
from benchmarks.data import read_by_site, read_set
from benchmarks.tables import print_table

START, DAYS, ISSUE_AT = date(2021, 5, 24), 28, "10:00"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of ercot-2021")
    parser.add_argument("--start", type=date.fromisoformat, default=START)
    parser.add_argument("--days", type=int, default=DAYS)
    parser.add_argument("--method")
    args = parser.parse_args()
    data = read_set(args.data)
    weather = pd.concat([data.weather, read_by_site(args.data / "weather_forecasts.parquet")], ignore_index=True)
    result = loadkin.backtest(
        data.loads,
        weather=weather,
        meters=data.meters,
        start=args.start,
        days=args.days,
        issue_at=ISSUE_AT,
        method=args.method,
    )
    hours = result.forecasts.merge(data.loads.rename(columns={"timestamp": "interval_start"}))
    errors = pd.DataFrame(
        {
            "MAPE, %": 100 * (hours.q50 / hours.kwh - 1).abs(),
            "In the 90% interval, %": 100 * hours.kwh.between(hours.q05, hours.q95),
        }
    )
    table = errors.groupby(hours.meter_id).mean()
    table.loc["Mean"] = table.mean()
    print_table(
        ["Zone", *table.columns], *([zone, f"{mape:.2f}", f"{held:.1f}"] for zone, (mape, held) in table.iterrows())
    )


if __name__ == "__main__":
    main()
