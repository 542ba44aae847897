"""The `loadkin` command. Each subcommand is a module with `add_arguments(parser)` and `run(args) -> int`.

Only the chosen subcommand is imported, and it imports the library inside `run`, which keeps `--help` instant.
"""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

import loadkin
from loadkin.errors import LoadkinError
from pipeline.cli.progress import showing_progress

COMMANDS = {
    "init": "make a lake, with commented settings and an example register",
    "demo": "run a simulated portfolio and say where the report is",
    "run": "ingest what is new, train what is due, forecast, score and report",
    "ui": "open the Dagster UI, and run by itself as files arrive",
    "inspect": "say how a file is read, and store nothing",
    "backtest": "forecast past days and print the scores",
    "status": "say what is waiting, refused or stale, and when the models were trained",
    "models": "list the model versions, or roll back to an earlier one",
    "export": "write the latest forecasts as CSV or xlsx, in local time",
    "tune": "search for better hyperparameters of a method",
    "doctor": "show the devices that were found, and check a short training",
}
INTERRUPTED = 130  # What a shell reports for a command that Ctrl-C ended.


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        _collect_less_garbage()
    words = list(sys.argv[1:] if argv is None else argv)
    parser = _parser(next((word for word in words if not word.startswith("-")), None))
    args = parser.parse_args(words)
    if args.command is None:
        parser.print_help()
        return 0
    try:
        with showing_progress():
            code = int(import_module(f"{__name__}.{args.command}").run(args))
        sys.stdout.flush()
    except LoadkinError as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nStopped. What was stored is whole, and the next run finishes the job.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Without this, Python complains again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        print(f"{error.filename or 'A file'} cannot be read or written ({error.strerror or error}).", file=sys.stderr)
        return 1
    return code


def _collect_less_garbage() -> None:
    """The libraries make many objects as they load, and searching those for cycles, also at exit, is slow."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="loadkin",
        description="Forecasts energy load, above all for new meters, by learning from similar ones.",
        epilog="Start with `loadkin demo`. `loadkin COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"loadkin {loadkin.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # No abbreviations: a script that relied on one would break when a later release adds an option.
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        if name == chosen:
            import_module(f"{__name__}.{name}").add_arguments(command)
    return parser
