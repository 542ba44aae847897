"""`loadkin demo`."""

import argparse
import logging
import shlex

EARLIER_FORECAST_HOURS = 48  # One whole horizon ago, so that the report has a forecast whose readings have come.

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Not $LOADKIN_LAKE, which names the lake of the user's real meters.
    parser.add_argument("--lake", default="demo_lake", help="an empty folder or an earlier demo (default: ./demo_lake)")


def run(args: argparse.Namespace) -> int:
    import pandas as pd

    from loadkin.lake.lake import Lake
    from loadkin.lake.lock import locked
    from loadkin.stages.demo import write_demo
    from pipeline.cli.summary import run_and_summarise
    from pipeline.execution import execute
    from resources.request import RequestResource

    lake, now = Lake.open(args.lake, create=True), pd.Timestamp.now("UTC")
    with locked(lake):
        write_demo(lake, now)
        logger.info("Wrote a simulated portfolio. First, a forecast as of two days ago, to have one to score.\n")
        execute(lake, RequestResource(as_of=(now - pd.Timedelta(hours=EARLIER_FORECAST_HOURS)).isoformat()))
        logger.info("\nNow today's forecast.\n")
        code = run_and_summarise(lake, RequestResource())
    print("\nThese meters are simulated, and their faults and the refused file were planted. Open the report, or try:")
    print(f"  loadkin ui --lake {shlex.quote(args.lake)}\n  loadkin init")
    return code
