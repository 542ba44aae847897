"""`loadkin models`."""

import argparse
from typing import TYPE_CHECKING

from pipeline.cli.options import add_lake_option

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lake_option(parser)
    parser.add_argument(
        "--roll-back",
        metavar="VERSION",
        nargs="?",
        const="",
        help="serve this version from the next run on (default: the one that served before)",
    )


def run(args: argparse.Namespace) -> int:
    from loadkin.lake.lake import Lake
    from loadkin.lake.lock import locked
    from loadkin.lake.shared_models import list_models, roll_back
    from loadkin.stages.recovery import writing

    lake = Lake.open(args.lake)
    if args.roll_back is not None:
        with locked(lake), writing(lake):
            model = roll_back(lake, args.roll_back or None)
        print(f"{model.method} now serves from version {model.version}. `loadkin run` forecasts with it.\n")
    models = list_models(lake)
    print(_listing(models) if len(models) else "No model has been trained yet. `loadkin run` trains the first.")
    return 0


def _listing(models: "pd.DataFrame") -> str:
    lines = []
    for model in models.fillna({"note": ""}).to_dict("records"):
        lines += [
            f"{model['version']}: {model['status'].replace('_', ' ')}{'' if model['stored'] else ' (not stored)'}",
            f"  Trained {model['trained_at']:%Y-%m-%d %H:%M} UTC on {model['device']}, as {model['reason']}",
            f"  Data    {model['series']:,} series, {model['data_start']:%Y-%m-%d} to {model['data_end']:%Y-%m-%d}",
            f"  Promotion check {model['gate']}: {model['note']}".removesuffix(": "),
        ]
    return "\n".join(lines)
