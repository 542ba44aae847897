"""How the lake beside this file was made: `python -m tests.format_v2.make_lake`.

It stands for the lakes that users have. Once a release has written this format, never make it again: a later release
must open it as it is.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from loadkin.lake.lake import FORMAT_VERSION
from tests.operations.lakes import FIRST_RUN_DAY, METER_IDS, PROFILE, drop, lay_lake, readings, succeed

LAKE = Path(__file__).with_name("lake")
LAST_DAY = FIRST_RUN_DAY + 2
EVERYONE = [*METER_IDS, "joiner"]


def main():
    if FORMAT_VERSION != 2 or LAKE.exists():
        sys.exit("The lake of format 2 is not to be made again.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = lay_lake(Path(scratch), PROFILE + "[compute]\nshard_meters = 3\n")
        succeed("run", "--lake", folder)
        drop(folder, "next.csv", readings(FIRST_RUN_DAY, LAST_DAY, EVERYONE))
        succeed("run", "--lake", folder)
        shutil.copytree(folder, LAKE, ignore=shutil.ignore_patterns(".local", "reports", "inbox"))
    if leaks := [str(path) for path in LAKE.rglob("*.*") if scratch.encode() in path.read_bytes()]:
        sys.exit(f"A lake must not depend on where it lies, but these files name their folder: {', '.join(leaks)}")


if __name__ == "__main__":
    main()
