"""Options that several commands share. Their values are checked here, before anything slow is imported."""

import argparse
import csv
import os
from collections.abc import Callable
from datetime import date


def add_lake_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--lake",
        default=os.environ.get("LOADKIN_LAKE") or "data_lake",
        help="a folder or an s3:// address (default: $LOADKIN_LAKE, then ./data_lake)",
    )


def names(text: str) -> tuple[str, ...]:
    """`A,B`, without repeats. As in a CSV file, a name that has a comma stands in double quotes."""
    cells = [cell for row in csv.reader(text.splitlines(), skipinitialspace=True) for cell in row]
    listed = tuple(dict.fromkeys(name.strip() for name in cells if name.strip()))
    if not listed:
        raise argparse.ArgumentTypeError("give one or more names, with commas between them")
    return listed


def day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f'"{text}" is not a date. Write it as 2025-03-31.') from None


def whole_number(least: int, most: int | None = None) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least or (most is not None and int(text) > most):
            span = f"of at least {least}" if most is None else f"from {least} to {most}"
            raise argparse.ArgumentTypeError(f'"{text}" is not a whole number {span}')
        return int(text)

    return parse
