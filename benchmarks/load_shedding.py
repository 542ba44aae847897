"""Which of ERCOT's zones are told of the load shedding of February 2021, and how the next week's intervals hold.

Run `python -m benchmarks.load_shedding DATA/ercot-2021`. benchmarks/quality.md has the results.
"""

import argparse
import logging
from pathlib import Path

import pandas as pd

import loadkin
from benchmarks.data import read_set

FIRST_SHED_DAY, LAST_SHED_DAY, NEXT_DAY = "2021-02-15", "2021-02-18", "2021-02-19"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    data = read_set(parser.parse_args().folder)
    logging.getLogger("loadkin").setLevel(logging.ERROR)
    known = {"meters": data.meters, "weather": data.weather}
    anomalies = loadkin.anomalies(data.loads, as_of=NEXT_DAY, **known)
    print(anomalies[["meter_id", "kind", "start", "end", "ongoing"]].to_string())
    print(loadkin.check(data.loads, as_of=NEXT_DAY, **known).verdict.value_counts().to_string())
    excluded = pd.DataFrame({"start": [FIRST_SHED_DAY], "end": [LAST_SHED_DAY], "exclude": [True]})
    for name, calendar in {"The shed days kept": None, "Excluded by the calendar": excluded}.items():
        rows = loadkin.backtest(data.loads, start=NEXT_DAY, days=7, horizon_hours=24, calendar=calendar, **known)
        hours = rows.forecasts.merge(data.loads.rename(columns={"timestamp": "interval_start"}))
        held, error = hours.kwh.between(hours.q05, hours.q95).mean(), (hours.q50 / hours.kwh - 1).abs().mean()
        print(f"{name}: the 90% interval holds {held:.0%} of {len(hours):,} hours, and the MAPE is {error:.1%}.")


if __name__ == "__main__":
    main()
