"""`loadkin status`."""

import argparse
import json

from pipeline.cli.options import add_lake_option


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lake_option(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    import pandas as pd

    from loadkin.lake.lake import Lake
    from loadkin.stages.status import lake_status, status_text

    lake = Lake.open(args.lake)
    status = lake_status(lake, lake.read_settings(), pd.Timestamp.now("UTC"))
    print(json.dumps(status, indent=2) if args.json else status_text(status))
    return 0
