"""A writer in a process of its own, for `test_lease.py`. Its arguments: the lake, the lease's length, and a task."""

import os
import signal
import sys

from loadkin.errors import LakeError
from loadkin.lake import lease
from loadkin.lake.bucket import Bucket
from loadkin.lake.lake import Lake
from loadkin.lake.lock import locked
from tests.lake.object_store import note


def signal_before_writing(target, number):
    """At the last moment: every check has passed, and only the store can still refuse the write."""
    write = Bucket.write

    def late(self, path, content, **condition):
        if path == target:
            Bucket.write = write
            os.kill(os.getpid(), number)
        write(self, path, content, **condition)

    Bucket.write = late


def add_notes(lake, name):
    print("ready", flush=True)
    input()
    for number in range(5):
        with locked(lake):
            note(lake, f"{name}{number}")
            lake.sweep()


def hold(lake):
    with locked(lake):
        print("held", flush=True)
        input()
        note(lake, "held")


def die(lake):
    signal_before_writing("manifests/notes.json", signal.SIGKILL)
    with locked(lake):
        note(lake, "killed")


def pause(lake, target):
    signal_before_writing(target, signal.SIGSTOP)
    with locked(lake):
        for step in (lambda: lake.publish("latest.csv", b"late"), lambda: note(lake, "late"), lake.sweep):
            try:
                step()
                print("done")
            except LakeError as error:
                print("refused" if "lost the lake's lease" in str(error) else error)


if __name__ == "__main__":
    location, seconds, task, *arguments = sys.argv[1:]
    lease.SECONDS, lease.POLL_SECONDS = float(seconds), 0.02
    globals()[task](Lake.open(location), *arguments)
