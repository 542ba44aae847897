"""`python -m tests.pipeline.killing UNBROKEN BROKEN PATTERN`: runs one lake straight, and kills the runs of another.

Each run of the second is killed just after it writes a file that matches and that no earlier one died at, until a run
gets through. The runs are forks of this process, which has the slow imports behind it. Prints a JSON line for each.
"""

import json
import os
import re
import signal
import sys
from pathlib import Path

from loadkin.fingerprint import digest
from loadkin.lake.storage import Storage
from tests.operations.lakes import loadkin, succeed


def run_until(folder, pattern, died_at, pipe):
    write = Storage.write

    def write_and_die(storage, path, content):
        write(storage, path, content)
        if re.fullmatch(pattern, path) and path not in died_at:
            os.write(pipe, path.encode())
            os.kill(os.getpid(), signal.SIGKILL)

    Storage.write = write_and_die
    outcome = loadkin("run", "--lake", folder)
    sys.stderr.write(outcome.err)
    return outcome.code


def tables_are_whole(folder):
    manifests = [json.loads(path.read_text()) for path in folder.glob("manifests/*.json") if ".spare" not in path.name]
    parts = [part for manifest in manifests for part in manifest["parts"].values()]
    return all(digest((folder / part["file"]).read_bytes()) == part["checksum"] for part in parts)


def main(unbroken, broken, pattern):
    succeed("run", "--lake", unbroken)
    folder, died_at, code = Path(broken), [], -signal.SIGKILL
    while code == -signal.SIGKILL:
        reading, writing = os.pipe()
        if (child := os.fork()) == 0:
            os._exit(run_until(folder, pattern, died_at, writing))
        os.close(writing)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        with open(reading) as pipe:
            died_at.append(pipe.read())
        forecast = digest((folder / "forecasts/latest.csv").read_bytes())
        print(json.dumps({"died_at": died_at[-1], "whole": tables_are_whole(folder), "forecast": forecast}), flush=True)
    return code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
