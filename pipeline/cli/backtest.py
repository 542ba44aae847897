"""`loadkin backtest`."""

import argparse
from datetime import datetime, time
from pathlib import Path

from pipeline.cli.options import add_lake_option, day, names, whole_number

OUT_SUFFIXES = (".parquet", ".csv")
TEN_YEARS = 3660  # Days. Above it, a number is a slip of the finger, and dates may overflow.
MOST_LAG_HOURS = 14 * 24  # With more, every meter is stale.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    days = whole_number(1, TEN_YEARS)
    add_lake_option(parser)
    parser.add_argument("--start", metavar="DATE", type=day, required=True, help="models train on the data before it")
    parser.add_argument("--days", metavar="N", type=days, required=True, help="forecast from local midnight on N days")
    parser.add_argument(
        "--horizon",
        metavar="H",
        type=whole_number(1),
        help="hours ahead (default: as in the settings); --issue-at sets its own",
    )
    parser.add_argument("--meters", metavar="A,B", type=names, default=(), help="forecast only these; all may donate")
    parser.add_argument("--method", metavar="M", type=names, default=(), help="a method, or several to compare: A,B")
    parser.add_argument("--history-days", metavar="N", type=days, help="hide those meters' readings but for N days")
    parser.add_argument(
        "--issue-at", metavar="HH:MM", type=_clock_time, help="forecast each day whole, at this time on the day before"
    )
    parser.add_argument(
        "--lag-hours",
        metavar="N",
        type=whole_number(0, MOST_LAG_HOURS),
        default=0,
        help="hide the newest N hours of readings",
    )
    parser.add_argument(
        "--refit-days",
        metavar="N",
        type=days,
        help="retrain as a lake does, at least every N days; a lake's N is 7 (default: train once)",
    )
    for option, what in (("out", "the forecasts"), ("groups-out", "those of groups"), ("daily-out", "those of days")):
        parser.add_argument(
            f"--{option}", metavar="FILE", type=_out_file, help=f"also write {what}, as .parquet or .csv"
        )


def run(args: argparse.Namespace) -> int:
    from loadkin.errors import LoadkinError
    from loadkin.forecasting.backtest import Backtest
    from loadkin.lake.lake import Lake
    from loadkin.lake.lock import locked
    from loadkin.lake.storage import Storage
    from loadkin.reports.backtest_summary import backtest_bytes, backtest_summary
    from loadkin.schemas.serving import FORECASTS
    from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
    from pipeline.backtests import backtest_folder, run_backtest
    from pipeline.cli.refusals import with_refusals

    _check(args)
    lake, with_totals = Lake.open(args.lake), bool(args.groups_out or args.daily_out)
    backtest = Backtest(
        args.start,
        args.days,
        args.meters,
        args.history_days,
        args.issue_at,
        args.lag_hours,
        with_totals,
        args.refit_days,
    )
    with locked(lake), backtest_folder(lake, args.start) as folder:
        results = lake.scoped(folder)
        try:
            run_backtest(results, backtest, args.method, args.horizon)
        except LoadkinError as error:
            raise with_refusals(lake, error) from error
        kept = results.publish("forecasts.parquet", backtest_bytes(results, FORECASTS, ".parquet"))
        print(f"\n{backtest_summary(results)}\n")
        for table, out in (
            (FORECASTS, args.out),
            (GROUP_FORECASTS, args.groups_out),
            (DAILY_FORECASTS, args.daily_out),
        ):
            if out:
                Storage.at(out.parent).write(out.name, backtest_bytes(results, table, out.suffix))
    print(f"Forecasts  {args.out or kept}\nReport     {results.location('reports/index.html')}")
    return 0


def _check(args: argparse.Namespace) -> None:
    from loadkin.errors import SettingsError
    from loadkin.methods.registry import require_method
    from loadkin.times import EARLIEST_YEAR, LATEST_YEAR, MAX_HORIZON_HOURS

    for method in args.method:
        require_method(method)
    if not EARLIEST_YEAR <= args.start.year <= LATEST_YEAR:
        raise SettingsError(
            f"--start: there are no readings from the year {args.start.year}. Give a day that has some."
        )
    if (args.horizon or 0) > MAX_HORIZON_HOURS:
        raise SettingsError(f"--horizon: at most {MAX_HORIZON_HOURS} hours can be forecast. Give fewer.")


def _clock_time(text: str) -> time:
    try:
        return datetime.strptime(text, "%H:%M").time()
    except ValueError:
        raise argparse.ArgumentTypeError(f'"{text}" is not a time of day. Write it as 10:00.') from None


def _out_file(text: str) -> Path:
    path = Path(text).expanduser()
    if path.suffix.lower() not in OUT_SUFFIXES or path.is_dir():
        raise argparse.ArgumentTypeError(f'"{text}" must name a file that ends in {" or ".join(OUT_SUFFIXES)}')
    return path.absolute()
