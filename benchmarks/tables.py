"""Results as Markdown, ready for the docs."""

from collections.abc import Sequence


def print_table(header: Sequence[str], *rows: Sequence[str]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")
    print()
