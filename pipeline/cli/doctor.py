"""`loadkin doctor`."""

import argparse
import sys
from pathlib import Path

from pipeline.cli.options import add_lake_option


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lake_option(parser)
    parser.add_argument("--method", default="auto", metavar="M", help="the method to train (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    from loadkin.doctor import examine
    from loadkin.ingest.names import INBOX
    from loadkin.lake.lake import Lake
    from loadkin.settings import Settings

    # The machine can be checked before there is a lake. One that was named must exist.
    lake = None if args.lake == "data_lake" and not Path(args.lake, INBOX).is_dir() else Lake.open(args.lake)
    faults = 0
    for diagnosis in examine(lake, lake.read_settings() if lake else Settings(), args.method):
        text = diagnosis.text.replace("\n", "\n" + " " * 16)
        print(f"{'ok' if diagnosis.passed else 'FAULT':<6}{diagnosis.subject:<10}{text}", flush=True)
        faults += not diagnosis.passed
    if faults:
        print(f"Faults found: {faults}.", file=sys.stderr)
    return 1 if faults else 0
