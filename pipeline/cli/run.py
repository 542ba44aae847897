"""`loadkin run`."""

import argparse

from pipeline.cli.options import add_lake_option


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lake_option(parser)
    parser.add_argument(
        "--as-of",
        metavar="TIME",
        help="the issue time, such as 2025-03-31T06:00Z; UTC if it has no offset "
        "(default: now, or the end of the readings if they are over 14 days old)",
    )
    parser.add_argument("--retrain", action="store_true", help="train the models whether or not they are due")
    parser.add_argument("--method", help="use this method for every meter, in place of the settings'")
    parser.add_argument(
        "--no-publish",
        dest="publish",
        action="store_false",
        help="make a trial run that leaves forecasts/ and reports/ alone, and writes under aside/",
    )
    parser.add_argument("--verify", action="store_true", help="check every stored file, and rebuild what is damaged")
    parser.add_argument(
        "--strict",
        action="store_true",
        help="exit with 1 also when a file, source, delivery or method failed, or the weather ahead is doubtful",
    )


def run(args: argparse.Namespace) -> int:
    from loadkin.lake.lake import Lake
    from pipeline.cli.summary import run_and_summarise
    from resources.request import RequestResource

    request = RequestResource(
        as_of=args.as_of, retrain=args.retrain, method=args.method, verify=args.verify, publish=args.publish
    )
    return run_and_summarise(Lake.open(args.lake), request, strict=args.strict)
