"""A simulated portfolio with all that makes shards differ, and the days of a lake that holds it."""

import json
import os
import re

import numpy as np
import pandas as pd

from loadkin.cluster import workers_for
from loadkin.lake.lake import Lake
from loadkin.run import Request, Run
from loadkin.stages import adapting, cleaning, clustering, reporting
from loadkin.stages.donors import rank_donors
from loadkin.stages.events import learn_effects
from loadkin.stages.forecasting import issue_forecasts
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.long_term import issue_long_term
from loadkin.stages.scoring import score_forecasts
from loadkin.stages.totals import issue_totals
from loadkin.stages.training import train_shared
from loadkin.stages.transfer_stages import record_transfer_stages
from loadkin.stages.validation import validate
from tests.operations.lakes import at, drop
from tests.portfolios import START, simulated_history

FIRST_DAY, DAYS = 40, 46
IDS = ["007", "Z", "a", "b", "c", "d", "e", "f-new", "g-stale", "é"]
BILLED_ONLY = ["b-billed", "z-billed"]
SETTINGS = """
timezone = "UTC"
donors = { count = 3, established_days = 20 }
forecast = { step_minutes = 30, group_by = ["tariff"], group_limits_kw.tariff.day = 100, covariates = ["plan"] }
long_term.months = 1
methods.auto.steps = 0
meters.c.method = "profile"
"""
STAGES = (
    *(ingest_inbox, cleaning.clean_load, cleaning.clean_weather, validate, score_forecasts),
    *(reporting.write_quality_report, clustering.cluster_shapes, clustering.type_days, rank_donors, learn_effects),
    *(train_shared, adapting.adapt_targets, record_transfer_stages, issue_forecasts, issue_totals, issue_long_term),
    reporting.write_forecast_report,
)
_HISTORY = simulated_history(meters=len(IDS) + 1, days=DAYS)


def readings(first_day, end_day, meter_ids=IDS):
    """In order of time, so that every shard has rows all over the file."""
    times = pd.date_range(START, periods=DAYS * 24, freq="h")
    rows = pd.concat(
        pd.DataFrame({"meter_id": meter_id, "timestamp": times, "kwh": load.astype(float).round(3)})
        for meter_id, load in zip([*IDS, "0-joiner"], _HISTORY.load, strict=True)
    )
    absent = {"f-new": (0, 36), "g-stale": (22, DAYS), "b": (30, 32), "0-joiner": (0, 39)}
    for meter_id, (first, end) in absent.items():
        rows = rows[(rows.meter_id != meter_id) | ~rows.timestamp.between(at(first), at(end), "left")]
    rows["kwh"] *= np.where((rows.meter_id == "e") & (rows.timestamp >= at(33)), 1000, 1)
    is_anomalous = rows.meter_id.isin(["007", "é"]) & (rows.timestamp >= at(FIRST_DAY + 2))
    rows["kwh"] *= np.where(is_anomalous, 2, 1)
    rows = rows[rows.meter_id.isin(meter_ids) & rows.timestamp.between(at(first_day), at(end_day), "left")]
    return rows.sort_values("timestamp", kind="stable")


def lay(folder, settings):
    weather = _HISTORY.weather.rename(columns={"interval_start": "timestamp"})[["timestamp", "air_temperature_c"]]
    drop(folder, "weather.csv", pd.concat([weather.assign(site_id="north"), weather.assign(site_id="south")[48:]]))
    register = pd.DataFrame({"meter_id": IDS, "tariff": ["day", "night"] * 5, "limit_kw": 20})
    places = {"site_id": ["north"] * 7 + ["south"] * 3, "timezone": ["UTC"] * 8 + ["Asia/Kathmandu", "Asia/Tokyo"]}
    drop(folder, "meters.csv", register.assign(**places))
    closures = {"start": ["2024-01-17", "2024-02-12"], "end": ["2024-01-18", "2024-02-12"]}
    drop(folder, "calendar.csv", pd.DataFrame({**closures, "event": "closed", "tariff": "day"}))
    plans = readings(0, DAYS, ["a", "d"]).rename(columns={"kwh": "plan"}).round({"plan": 0})
    for_a_tariff = plans[plans.meter_id == "a"].assign(meter_id=None, tariff="night")
    drop(folder, "plans.csv", pd.concat([plans, for_a_tariff]))
    months = pd.date_range("2023-10-01", periods=3, freq="MS")
    bills = pd.DataFrame({"start": months, "end": months + pd.offsets.MonthEnd(), "kwh": [9000, 9500, 11000]})
    drop(folder, "bills.csv", pd.concat(bills.assign(meter_id=name) for name in [*BILLED_ONLY, "f-new"]))
    drop(folder, "early.csv", readings(0, 20))
    drop(folder, "late.csv", readings(19, FIRST_DAY))
    drop(folder, "gas.csv", readings(0, DAYS, ["a", "é"]).assign(carrier="gas"))
    (folder / "loadkin.toml").write_text(SETTINGS + settings)
    for file in (folder / "inbox").iterdir():
        os.utime(file, (0, 0))  # So that they arrive in the order of their names.
    return folder


def run_day(folder, day):
    lake = Lake.open(folder, create=True)
    settings = lake.read_settings()
    for stage in STAGES:
        stage(Run(lake, settings, Request(at(day)), at(DAYS), workers_for(settings.compute.scheduler, lake)))
    lake.sweep()


def live_through_three_runs(folder):
    """A meter joins at the start of the order, which moves every shard. A file is corrected, and one is withdrawn."""
    run_day(folder, FIRST_DAY)
    drop(folder, "next.csv", readings(FIRST_DAY - 1, FIRST_DAY + 1, [*IDS, "0-joiner"]))
    drop(folder, "wrong.csv", readings(FIRST_DAY, FIRST_DAY + 1, ["Z", "d"]).assign(kwh=1.5))
    run_day(folder, FIRST_DAY + 1)
    drop(folder, "next.csv", readings(FIRST_DAY - 1, FIRST_DAY + 3, [*IDS, "0-joiner"]).query("meter_id != 'd'"))
    with (folder / "loadkin.toml").open("a") as settings:
        settings.write('\n[[files]]\npattern = "wrong.csv"\nwithdrawn = true\n')
    run_day(folder, FIRST_DAY + 3)
    return folder


def page_data(folder, name):
    """What the page's script is given: the overview, and each row's view."""
    html = (folder / f"reports/{name}.html").read_text()
    report, views = (json.loads(re.search(f'id="{part}">(.*?)</script>', html)[1]) for part in ("report", "views"))
    return report, [views["inline"][place] for place in views["places"]]
