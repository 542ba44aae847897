"""What a run was asked for, as run config, so that the launchpad and the command line say it the same way."""

from datetime import datetime

import dagster as dg
import pandas as pd
from pydantic import Field

from loadkin.errors import SettingsError
from loadkin.methods.registry import require_method
from loadkin.run import Request
from loadkin.settings import Settings
from loadkin.settings.forecast import METHOD_NAMES, MeterSettings
from loadkin.times import EARLIEST_YEAR, LATEST_YEAR

_MAKES_A_TRIAL = "makes a trial run, which replaces forecasts/latest.csv and the reports unless `publish` is false."


class RequestResource(dg.ConfigurableResource):
    """What this run does beyond what `loadkin.toml` says. Every field is optional."""

    as_of: str | None = Field(
        default=None,
        description="The issue time, such as 2025-03-31T06:00Z; UTC if it has no offset. "
        f"A time in the future, or before the newest forecast, {_MAKES_A_TRIAL}",
    )
    retrain: bool = Field(default=False, description="Train the models whether or not they are due.")
    verify: bool = Field(default=False, description="First check every stored file, and rebuild what is damaged.")
    method: str | None = Field(
        default=None,
        description=f"In place of the settings' method: {', '.join(METHOD_NAMES)}, or an added one. "
        f"Another method than the usual {_MAKES_A_TRIAL}",
    )
    meters: list[str] = Field(
        default=[], description="These meters get adapted models, and `method` then applies to them alone."
    )
    publish: bool = Field(
        default=True,
        description="False makes a trial run that leaves forecasts/ and reports/ alone, and writes under aside/.",
    )

    def to_request(self) -> Request:
        if self.method is not None:
            require_method(self.method)
        return Request(
            as_of=None if self.as_of is None else _issue_time(self.as_of),
            retrain=self.retrain,
            method=None if self.meters else self.method,
            publish=self.publish,
        )

    def laid_over(self, settings: Settings) -> Settings:
        """The settings, with what was asked for the named meters."""
        asked = {"target": True} | ({"method": self.method} if self.method else {})
        named = {name: settings.meters.get(name, MeterSettings()).model_copy(update=asked) for name in self.meters}
        return settings.model_copy(update={"meters": settings.meters | named}) if named else settings


def _issue_time(text: str) -> pd.Timestamp:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        time = datetime.min
    if not EARLIEST_YEAR <= time.year <= LATEST_YEAR:
        raise SettingsError(f'"{text}" is not an issue time. Write it as 2025-03-31T06:00Z, or with another offset.')
    return pd.Timestamp(time) if time.tzinfo else pd.Timestamp(time, tz="UTC")
