"""All that a `Forecaster` knows."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from loadkin.api.sources import Remembered
from loadkin.evaluation.calibration import Calibration
from loadkin.features.history import History
from loadkin.forecasting.predicting import Model
from loadkin.settings import Settings


@dataclass(frozen=True)
class ModelState:
    """Nothing changes it once it is made, so several threads may forecast from it at once."""

    as_of: pd.Timestamp
    """It has seen no reading from this time on."""
    settings: Settings
    remembered: Remembered
    method: str | None
    """The method of every meter, or None if the settings say."""
    models: Mapping[str, Model]
    series: pd.DataFrame
    """The portfolio's series with their register columns, which a calendar's events are matched against."""
    donors: pd.DataFrame
    """Rows of `donors`."""
    with_weather: bool
    """Whether it was fitted with weather."""
    calendar: pd.DataFrame
    effects: pd.DataFrame
    """Rows of `event_effects`."""
    kept_donors: History | None
    calibration: Calibration = field(default_factory=Calibration)
