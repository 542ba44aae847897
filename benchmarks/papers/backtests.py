"""Each method against `last-week` a day ahead, through `loadkin backtest` with the default settings."""

import shlex
import time

from benchmarks.data import lay, read_set
from benchmarks.papers.bench import Bench
from pipeline.cli import main as loadkin

_FOR_ONE_CARRIER = ("fusion-adversarial", "tcn-bigru", "quantile-seq2seq", "kshape-datn")
_FOR_SEVERAL = ("multi-energy-mmd",)

# Do not design or tune a method on these weeks of these meters. The one exception is in docs/papers/README.md.
BACKTESTS = {
    "isone-2022": (_FOR_ONE_CARRIER, "--meters NH --start 2023-05-01 --history-days 42"),
    "buildings": (_FOR_ONE_CARRIER, "--meters Office_Abbey --start 2015-10-05 --history-days 42"),
    "homes": (_FOR_ONE_CARRIER, "--meters MAC000002 --start 2013-10-01 --history-days 42"),
    "rsf-energy": (_FOR_SEVERAL, "--start 2011-11-01"),
    "campus-energy": (_FOR_SEVERAL, "--start 2023-10-02"),
}


def run(bench: Bench) -> None:
    for name, (methods, options) in BACKTESTS.items():
        compared = [method for method in (*methods, "auto", "last-week") if method not in bench.without]
        if name in bench.without or not set(compared) & set(methods):
            continue
        lake = bench.folder / name
        if not lake.exists():
            lay(read_set(bench.data / name), lake)
        steps = [f"methods.{method.replace('-', '_')}.steps = {bench.steps}\n" for method in methods if bench.steps]
        (lake / "loadkin.toml").write_text("".join(steps))
        options += f" --days 28 --horizon 24 --method {','.join(compared)}"
        command = ["backtest", "--lake", str(lake), *options.split()]
        print(f"\nloadkin {shlex.join(command)}", flush=True)
        began = time.process_time()
        if status := loadkin(command):
            raise SystemExit(status)
        print(f"{time.process_time() - began:.0f} s of CPU", flush=True)
