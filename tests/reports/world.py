"""A small simulated lake with awkward names and planted faults, taken through the real stages."""

import numpy as np
import pandas as pd

from loadkin.lake.lake import Lake
from loadkin.run import Request, Run
from loadkin.stages.adapting import adapt_targets
from loadkin.stages.cleaning import clean_load, clean_weather
from loadkin.stages.clustering import cluster_shapes, type_days
from loadkin.stages.donors import rank_donors
from loadkin.stages.forecasting import issue_forecasts
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.scoring import score_forecasts
from loadkin.stages.totals import issue_totals
from loadkin.stages.training import train_shared
from loadkin.stages.validation import validate
from loadkin.times import DAY, HOUR
from resources.expectations import ExpectationsResource

ISSUE_TIME = pd.Timestamp("2024-10-26T12:00Z")  # Berlin's clocks go back in the night that follows.
ZONE = "Europe/Berlin"
MARKUP = "</script><img src=x onerror=alert(1)>"
FORMULA = "=1+1"
AWKWARD = ["007", "NA", "../x", "Süd / 北", MARKUP, FORMULA, 'a&b#c="d" 100%', "__proto__"]
BAD_FILE = "=<b>notes.csv"
DAYS = 24


def write_inbox(folder):
    """`007` has a gap, `NA` a spike and a short gap, `../x` is stuck, `new` is 4 days old and `gone` is stale."""
    rng = np.random.default_rng(0)
    times = pd.date_range(ISSUE_TIME - DAYS * DAY, ISSUE_TIME - HOUR, freq="h")
    local = times.tz_convert(ZONE)
    office = 1 + 2 * ((local.day_of_week < 5) & (local.hour >= 8) & (local.hour < 18))
    home = 1 + 1.5 * np.exp(-((local.hour.to_numpy() - 19) ** 2) / 6)
    keys = [(name, "electricity") for name in [*AWKWARD, "new", "gone"]] + [("007", "gas")]
    loads = {
        key: pd.Series((10 + number) * ((office, home)[number % 2] + rng.normal(0, 0.05, len(times))), times).round(3)
        for number, key in enumerate(keys)
    }
    loads["007", "electricity"]["2024-10-14T22:00Z":"2024-10-16T03:00Z"] = np.nan
    loads["NA", "electricity"]["2024-10-12T10:00Z"] = 5000
    loads["NA", "electricity"]["2024-10-13T10:00Z":"2024-10-13T11:00Z"] = np.nan
    loads["../x", "electricity"]["2024-10-09T00:00Z":"2024-10-10T15:00Z"] = 17
    loads["new", "electricity"][: ISSUE_TIME - 4 * DAY - HOUR] = np.nan
    loads["gone", "electricity"][ISSUE_TIME - 20 * DAY :] = np.nan
    readings = pd.concat(loads, names=["meter_id", "carrier", "timestamp"]).dropna().rename("kwh").reset_index()

    (folder / "inbox").mkdir(parents=True)
    readings.to_parquet(folder / "inbox/readings.parquet")
    register = pd.DataFrame({"meter_id": readings.meter_id.unique(), "timezone": ZONE, "owner": MARKUP})
    register.loc[register.meter_id == "__proto__", "timezone"] = "Asia/Kolkata"
    register.to_csv(folder / "inbox/meters.csv", index=False)
    (folder / "inbox" / BAD_FILE).write_text("meter_id,timestamp,kwh\nx,<i>soon</i>,1\n")
    (folder / "loadkin.toml").write_text('[forecast]\nmethod = "profile"\n')
    return readings


def run_on(folder, as_of=ISSUE_TIME):
    lake = Lake.open(folder)
    return Run(lake, lake.read_settings(), Request(as_of=as_of))


def prepare(run):
    ingest_inbox(run)
    clean_load(run)
    clean_weather(run)
    validate(run, ExpectationsResource().make_context)
    rank_donors(run)


def compare(run):
    cluster_shapes(run)
    type_days(run)


def serve(run):
    for stage in (score_forecasts, train_shared, adapt_targets, issue_forecasts, issue_totals):
        stage(run)
