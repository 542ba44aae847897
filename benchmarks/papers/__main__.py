"""Repeats one paper's experiment, prints its tables and draws its pictures."""

import argparse
from importlib import import_module
from pathlib import Path

from benchmarks.papers.bench import LEVELS, Bench


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("paper", choices=["huang", "liu", "he", "dong", "zhu", "backtests"])
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument(
        "--out", type=Path, default=Path("paper_results"), help="finished rows are kept here and reused"
    )
    parser.add_argument(
        "--budget",
        choices=LEVELS,
        default="standard",
        help="short: a few minutes of one core; standard: under an hour of one; full: the paper's protocol",
    )
    parser.add_argument("--steps", type=int, help="training steps of every network, in place of the budget's")
    parser.add_argument(
        "--without",
        action="append",
        default=[],
        metavar="ROW",
        help="leave out this row, or this case of the backtests",
    )
    args = parser.parse_args()
    if not args.data.is_dir():
        parser.error(f"{args.data} is not a folder")
    folder = args.out / args.paper / (f"{args.budget}-{args.steps}" if args.steps else args.budget)
    folder.mkdir(parents=True, exist_ok=True)
    import_module(f"benchmarks.papers.{args.paper}").run(
        Bench(args.data, folder, args.budget, args.steps, args.without)
    )
    print(f"Pictures are in {folder}")


if __name__ == "__main__":
    main()
