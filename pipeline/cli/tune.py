"""`loadkin tune`."""

import argparse
import math

from loadkin.tuning import DEFAULT_MINUTES, MOST_TRIALS, SEARCHERS
from pipeline.cli.options import add_lake_option, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lake_option(parser)
    parser.add_argument(
        "--method", metavar="M", help="the method whose hyperparameters to search (default: the one in loadkin.toml)"
    )
    parser.add_argument("--searcher", choices=SEARCHERS, default=SEARCHERS[0], help="default: %(default)s")
    parser.add_argument(
        "--minutes",
        type=_minutes,
        default=DEFAULT_MINUTES,
        metavar="N",
        help="begin no trial after this long; the same command then resumes (default: %(default)s)",
    )
    parser.add_argument(
        "--trials",
        type=whole_number(1, MOST_TRIALS),
        default=MOST_TRIALS,
        metavar="N",
        help="stop after this many, counting those already done (default: %(default)s)",
    )
    parser.add_argument("--as-of", metavar="TIME", help="see no readings from this time on (default: the issue time)")


def run(args: argparse.Namespace) -> int:
    from loadkin.lake.lake import Lake
    from loadkin.lake.lock import locked
    from loadkin.tuning.spaces import space_of
    from pipeline.execution import execute_job
    from pipeline.jobs import cleaning_job
    from pipeline.tuning import SEARCH_OP, summary_of, tuning_job
    from resources.request import RequestResource

    lake, request = Lake.open(args.lake), RequestResource(as_of=args.as_of, method=args.method)
    settings = lake.read_settings()
    # What cannot be tuned is refused before any file is read.
    space_of(request.to_request().method or settings.forecast.method, settings)
    resources = {"resources": {"request": {"config": request.model_dump(exclude_defaults=True)}}}
    search = {"searcher": args.searcher, "minutes": float(args.minutes), "trials": args.trials}
    with locked(lake):
        execute_job(lake, cleaning_job, resources)
        result = execute_job(lake, tuning_job, resources | {"ops": {SEARCH_OP: {"config": search}}})
    print(summary_of(result))
    return 0


def _minutes(text: str) -> float:
    try:
        minutes = float(text)
    except ValueError:
        minutes = math.nan
    if not 0 < minutes < math.inf:
        raise argparse.ArgumentTypeError(f'"{text}" is not a number of minutes above 0')
    return minutes
