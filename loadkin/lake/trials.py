"""What users are told about the forecast of a trial run, wherever they meet it."""

from loadkin.lake.lake import Lake
from loadkin.schemas.serving import FORECASTS


def trial_note(lake: Lake) -> str:
    """Empty unless the latest forecast is that of a trial run."""
    if not lake.manifest(FORECASTS).metadata.get("aside"):
        return ""
    if lake.publishes:
        fate = "It stands in forecasts/latest.csv in place of the live forecast, until the next ordinary run."
    else:
        fate = "It was not published, so the live forecast in forecasts/latest.csv is as it was."
    return f"This forecast is from a trial run, and is never scored. {fate}"
