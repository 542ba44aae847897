"""Settings of unattended running."""

import re
from datetime import time
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from loadkin.settings.section import Section, Zone

Weekday = Literal["sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday"]  # In cron's order.


def _check_clock_time(text: str) -> str:
    if not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", text):
        raise ValueError(f'"{text}" is not a time of day. Write it as "06:00" or "18:30".')
    return text


def _check_web_address(text: str) -> str:
    try:
        address = urlsplit(text)
        valid = address.scheme in ("http", "https") and address.hostname and address.port != 0
    except ValueError:  # Its message may quote a password.
        valid = False
    if not valid:
        raise ValueError("this is not a web address. It must start with https:// or http://.")
    return text


WebAddress = Annotated[str, AfterValidator(_check_web_address)]
ClockTime = Annotated[str, AfterValidator(_check_clock_time)]


def clock_time(text: str, minutes_before: int = 0) -> time:
    """Returns the time so many minutes earlier, but not before midnight, where "tomorrow" would be another day."""
    hour, minute = map(int, text.split(":"))
    return time(*divmod(max(60 * hour + minute - minutes_before, 0), 60))


class ScheduleSettings(Section):
    timezone: Zone | None = None
    """The clock of the times below. Unset, the lake's `timezone`, else UTC."""
    forecast_at: tuple[ClockTime, ...] = ("06:00",)
    """Times of day at which to forecast, whether or not files came. `[]` turns this off."""
    gate_closure: ClockTime | None = None
    """When tomorrow's forecast is due.

    A run starts in time for it, and every forecast then reaches the end of tomorrow.
    """
    gate_margin_minutes: int = Field(default=60, ge=5, le=720)
    """How long before the gate closure that run starts."""
    retrain_on: Weekday | Literal["never"] = "sunday"
    """The day of the weekly retraining."""
    retrain_at: ClockTime = "03:00"
    """The time of day of the weekly retraining."""
    watch_inbox: bool = True
    """Run when a file in the inbox, or `loadkin.toml`, changes."""
    settle_seconds: int = Field(default=15, ge=0, le=3600)
    """The inbox must be still for this long first, so that files are whole and a burst makes one run."""

    @property
    def forecast_times(self) -> list[time]:
        return [clock_time(text) for text in self.forecast_at]

    @property
    def gate_closure_run_at(self) -> time | None:
        return clock_time(self.gate_closure, self.gate_margin_minutes) if self.gate_closure else None


class AlertSettings(Section):
    webhook: WebAddress | None = None
    """An address that is sent a JSON message when a run or a check fails. Unset, nothing is sent."""
    on_checks: bool = True
    """Also send one when a check fails for a meter or file that passed it before."""


class RetentionSettings(Section):
    run_history_days: int = Field(default=30, ge=0, le=36500)
    """Dagster's record of a run is deleted after so many days. 0 keeps it for ever."""
