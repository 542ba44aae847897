"""What users are told about the forecast of a trial run, wherever they meet it."""

from loadkin.lake.lake import Lake
from loadkin.schemas.serving import FORECASTS


def trial_note(lake: Lake) -> str:
    """Empty unless the latest forecast is that of a trial run."""
    if not lake.manifest(FORECASTS).metadata.get("aside"):
        return ""
    if lake.published("forecasts") != "forecasts":
        fate = "It was not published, so forecasts/latest.csv is as it was."
    else:
        fate = "It has replaced the live forecast in forecasts/latest.csv until the next ordinary run."
    return f"This forecast is from a trial run, and is never scored. {fate}"
