"""What tomorrow's price is worth for homes on a dynamic tariff, and what noise costs. accuracy.md has the method."""

import argparse
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

import loadkin
from benchmarks.accuracy import YARDSTICK, run_peer
from benchmarks.cases import Case, score
from benchmarks.data import hourly, read_set
from benchmarks.tables import print_table

TARGET, START, DAYS = "dtou_flexible", date(2013, 2, 1), 334


def run_loadkin(case: Case, covariates: pd.DataFrame | None) -> pd.DataFrame:
    data = case.data
    result = loadkin.backtest(
        data.loads,
        weather=data.weather,
        meters=data.meters,
        covariates=covariates,
        start=case.cutoff,
        days=case.days,
        horizon_hours=24,
        meter_ids=TARGET,
    )
    return result.forecasts.drop_duplicates("interval_start", keep="last")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of london-dtou")
    parser.add_argument("--days", type=int, default=DAYS)
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results/accuracy"), help="keeps the peer's")
    args = parser.parse_args()
    case = Case.of(args.data.name, START, args.days, pd.Series({TARGET: 730}), hourly(read_set(args.data)))
    price = case.data.covariates
    noise = price[["site_id", "timestamp"]].assign(noise=np.random.default_rng(0).normal(size=len(price)))
    peer = args.out / f"{case.name}_{START}_{args.days}_{YARDSTICK}.parquet"
    if not peer.exists():
        args.out.mkdir(parents=True, exist_ok=True)
        run_peer(case, YARDSTICK)[0].to_parquet(peer)
    runs = {
        "auto": run_loadkin(case, None),
        "auto with the price": run_loadkin(case, price),
        "auto with noise": run_loadkin(case, noise),
        "Chronos-2 with the price": pd.read_parquet(peer),
    }
    scores = {name: score(case, forecasts).iloc[0] for name, forecasts in runs.items()}
    print_table(
        ["", "Pinball loss, % of mean load", "In the 90% interval, %"],
        *([name, f"{row.pinball_pct:.3f}", f"{row.coverage_pct:.1f}"] for name, row in scores.items()),
    )


if __name__ == "__main__":
    main()
