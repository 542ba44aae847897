"""A small simulated lake, and ways to run Loadkin on it.

The tests of the released formats, which never change, import it from this folder.
"""

import contextlib
import io
import sys
import time
from dataclasses import dataclass

import pandas as pd

from pipeline.cli import main
from tests.portfolios import START, simulated_history

DAYS = 44
FIRST_RUN_DAY = 30
GAP_DAY = 20  # As in the released lakes.
RECENT_GAP_DAY = 22  # A gap from then on fails an expectation of the first run.
AWKWARD_ID = "<b>*Süd* | ../x"
METER_IDS = ["007", "m1", "m2", "m3", AWKWARD_ID]
SETTINGS = 'timezone = "UTC"\n[methods.auto]\nsteps = 20\n'
PROFILE = SETTINGS + '[forecast]\nmethod = "profile"\n'
# No schedule, lest the test happen to run at its hour.
UNSCHEDULED = PROFILE + '[schedule]\nforecast_at = []\nretrain_on = "never"\nsettle_seconds = 0\n'
LOADKIN = [sys.executable, "-m", "pipeline.cli"]


def at(day):
    return START + pd.Timedelta(days=day)


def readings(first_day, end_day, meter_ids=METER_IDS, gap_day=GAP_DAY):
    """The awkward meter has a gap of two days. "joiner" is a sixth meter."""
    history = simulated_history(meters=6, days=DAYS)
    times = pd.date_range(START, periods=DAYS * 24, freq="h")
    rows = pd.concat(
        pd.DataFrame({"meter_id": meter_id, "timestamp": times, "kwh": load.astype(float).round(3)})
        for meter_id, load in zip([*METER_IDS, "joiner"], history.load, strict=True)
    )
    gap = (rows.meter_id == AWKWARD_ID) & rows.timestamp.between(at(gap_day), at(gap_day + 2))
    return rows[rows.meter_id.isin(meter_ids) & rows.timestamp.between(at(first_day), at(end_day), "left") & ~gap]


def drop(folder, name, rows):
    (folder / "inbox").mkdir(parents=True, exist_ok=True)
    rows.to_csv(folder / "inbox" / name, index=False)


def lay_lake(folder, settings=PROFILE, gap_day=GAP_DAY):
    weather = simulated_history(meters=6, days=DAYS).weather.rename(columns={"interval_start": "timestamp"})
    drop(folder, "weather.csv", weather[["site_id", "timestamp", "air_temperature_c"]].round({"air_temperature_c": 1}))
    drop(folder, "readings.csv", readings(0, FIRST_RUN_DAY, gap_day=gap_day))
    (folder / "loadkin.toml").write_text(settings)
    return folder


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def loadkin(*words):
    """Runs a command in this process, which spares each test the imports."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main([str(word) for word in words])
        except SystemExit as stop:
            code = stop.code
    return Outcome(code, out.getvalue(), err.getvalue())


def succeed(*words):
    outcome = loadkin(*words)
    assert outcome.code == 0, outcome.err
    return outcome


def latest(folder):
    return pd.read_parquet(folder / "forecasts/latest.parquet")


def wait_for(condition, seconds=300):
    """The limit only ends a test that would hang, so it is far above what a busy machine needs."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "gave up waiting"
        time.sleep(0.5)
    return value
