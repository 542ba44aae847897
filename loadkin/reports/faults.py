"""The faults of each series, and what each kind means in plain words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.lake.lake import Lake
from loadkin.quality.expectations import UNIT_REMEDY
from loadkin.schemas.quality import FAULTS
from loadkin.schemas.table import SERIES, series_rows
from loadkin.settings.quality import QualitySettings
from loadkin.text import counted
from loadkin.times import HOUR, STALE_AFTER_DAYS


@dataclass(frozen=True)
class FaultWords:
    title: str
    meaning: str
    action: str
    remedy: str


def fault_words(settings: QualitySettings) -> dict[str, FaultWords]:
    short = counted(settings.fill_hours, "hour")
    return {
        "ended": FaultWords(
            "Readings ended",
            f"No reading has come for over {STALE_AFTER_DAYS} days.",
            "It stopped forecasting the meter. Its readings are kept.",
            "Drop its newer readings into the inbox, or retire the meter in loadkin.toml.",
        ),
        "gap": FaultWords(
            "Gap",
            "No readings came for these hours.",
            "It left them empty. Models learn from the hours around a gap, and no forecast is scored in it.",
            "If the readings exist, drop a file with them into the inbox. They are used from the next run on.",
        ),
        "stuck": FaultWords(
            "Stuck",
            f"The load was flat or nearly so, and not exactly zero, for {settings.stuck_hours} hours or more. "
            "A logger may have been repeating its last value.",
            "It kept the readings, and counts them against the meter's fitness to donate.",
            "Check the meter and its logger. If this load is truly flat, raise quality.stuck_hours in loadkin.toml.",
        ),
        "spike": FaultWords(
            "Spike",
            f"The reading is over {settings.spike_factor:g} times the meter's recent peaks, or too large to be real.",
            "It left the hour out of training and scoring. The stored reading is unchanged.",
            "Drop a corrected reading into the inbox. If the peak is real, raise quality.spike_factor in loadkin.toml.",
        ),
        "unit": FaultWords(
            "Other unit",
            "The readings are about 1,000 times as large as the meter's others, as if in Wh.",
            "It divided them by 1,000. No forecast is scored in these hours, and the meter does not donate. "
            "The stored readings are unchanged.",
            UNIT_REMEDY,
        ),
        "zero": FaultWords(
            "Zeros",
            "The load was exactly zero for a day or more, which is not usual for this meter.",
            f"It kept the readings. Forecasts leave out the first {settings.zero_hours} hours of sudden zeros, "
            "and follow those that last longer.",
            "Check the meter and its logger. If the site was shut, nothing is needed.",
        ),
        "filled": FaultWords(
            "Short gap",
            f"Readings were missing for {short} or less.",
            "It filled the hours by a straight line and flagged them. No forecast is scored in them.",
            "Nothing is needed. Readings that come later take the place of the fill.",
        ),
    }


def read_faults(lake: Lake, roster: pd.DataFrame, issue_time: pd.Timestamp) -> pd.DataFrame:
    """Oldest first, each with the `row` of its series in the roster. A stale series' silence counts as one."""
    stale = roster[roster.status == "stale"]
    ended = stale[SERIES].assign(kind="ended", start=issue_time - np.floor(stale.lag_hours) * HOUR, end=issue_time)
    faults = pa.concat_tables([lake.read_arrow(FAULTS), FAULTS.conform(ended)]).to_pandas()
    faults["row"] = series_rows(roster, faults)
    return faults[faults.row >= 0].sort_values(["row", "start"])
