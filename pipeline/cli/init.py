"""`loadkin init`."""

import argparse
import shlex
from pathlib import Path

from pipeline.cli.options import add_lake_option

STARTER = Path(__file__).parent / "starter"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lake_option(parser)


def run(args: argparse.Namespace) -> int:
    from loadkin.ingest.names import INBOX
    from loadkin.lake.lake import Lake
    from loadkin.settings import SETTINGS_FILE

    storage = Lake.open(args.lake, create=True).storage
    for path in (SETTINGS_FILE, f"{INBOX}/meters.csv"):
        if storage.exists(path):
            print(f"Kept   {storage.location(path)}")
        else:
            storage.write(path, (STARTER / Path(path).name).read_bytes())
            print(f"Wrote  {storage.location(path)}")
    print(f"\nSet your time zone in {SETTINGS_FILE} and drop meter files into {storage.location(INBOX)}.")
    print(f"Then: loadkin run --lake {shlex.quote(args.lake)}")
    return 0
