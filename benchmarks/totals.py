"""Whether the interval of the report's total holds, over the forecasts that a lake has issued.

    python -m benchmarks.totals LAKE

Each total is made as the report made it, from what was known at its issue time. LAKE is only read.
"""

import argparse

import numpy as np
import pandas as pd

from loadkin.lake.issued import IssueKey
from loadkin.lake.lake import Lake
from loadkin.reports.accuracy import Tally
from loadkin.reports.grid import Grid
from loadkin.reports.outlook import Outlook, recent_days
from loadkin.reports.totals import measured_total
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import METERS
from loadkin.schemas.table import SERIES


def scored_totals(lake: Lake, key: str) -> pd.DataFrame:
    """For each hour of one forecast that has readings, how the report's interval and the summed quantiles did."""
    meters, issue = lake.read(METERS), IssueKey.parse(key)
    recent = recent_days(meters, issue.time)
    (ahead,) = Grid(meters, issue.time, issue.end).read_load(lake, "kwh")
    # A meter whose readings never came has no place in a total that is to be scored.
    forecast = lake.read(FORECASTS, [key]).merge(meters[SERIES][np.isfinite(ahead).any(axis=1)])
    if forecast.empty:
        return pd.DataFrame()
    outlook = Outlook.of(recent, recent.read_load(lake, "kwh")[0], forecast)
    total = next(outlook.totals(Tally.read(lake, recent, recent.start)))
    rows = outlook.served & (meters.carrier == total.carrier).to_numpy()
    actual = measured_total(ahead[rows])
    ways = {f"report ({total.correlation.source})": total.quantiles, "summed": outlook.quantiles[rows].sum(axis=0)}
    return pd.concat(
        pd.DataFrame({"way": way, "held": (low <= actual) & (actual <= high), "width": high - low, "kwh": actual})
        for way, (low, *_, high) in ((way, quantiles.T) for way, quantiles in ways.items())
    ).dropna()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("lake")
    lake = Lake.open(parser.parse_args().lake)
    hours = pd.concat(scored_totals(lake, key) for key in sorted(lake.manifest(FORECASTS).parts))
    reported = hours[hours.way != "summed"].assign(way="report")
    for way, own in pd.concat([hours, reported]).groupby("way"):
        width = own.width.sum() / np.abs(own.kwh).sum()
        print(f"{way:18} {len(own):5,} hours: the 90% interval held {own.held.mean():.0%}, {width:.0%} of load wide")


if __name__ == "__main__":
    main()
