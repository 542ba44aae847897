"""What a backtest is asked to do, and the issue times that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, time, timedelta

import pandas as pd

from loadkin.settings import Settings
from loadkin.times import HOUR, HOURS_TO_THE_END_OF_TOMORROW, local_midnight, local_time

Issues = Mapping[pd.Timestamp, Mapping[str, date]]
"""At each issue time, oldest first, the zones whose meters are forecast, each with its day."""


@dataclass(frozen=True)
class Backtest:
    start: date
    days: int
    meters: tuple[str, ...] = ()
    """The meters to forecast; empty means all."""
    history_days: int | None = None
    """Hides the older readings of those meters."""
    issue_at: time | None = None
    """Each day is forecast whole, at this local time on the day before. Else from its midnight on."""
    lag_hours: int = 0
    """The hours of readings before each issue time that are hidden."""
    with_totals: bool = False
    refit_days: int | None = None
    """Each issue time then refits what a lake would, with this as the greatest age. None trains only once."""

    def chosen(self, meters: pd.DataFrame) -> pd.Series:
        """Which rows of `meters` are to be forecast."""
        return meters.meter_id.isin(self.meters or meters.meter_id)

    def hide_history(self, meters: pd.DataFrame) -> pd.DataFrame:
        """Returns the meters with a later `first_reading_at` where readings are hidden: cleaning passes over those
        before it.
        """
        if self.history_days is None:
            return meters
        first_day = self.start - timedelta(days=self.history_days)
        shown_from = meters.timezone.map({zone: local_midnight(first_day, zone) for zone in set(meters.timezone)})
        hidden = self.chosen(meters) & (meters.first_reading_at < shown_from)
        return meters.assign(first_reading_at=meters.first_reading_at.mask(hidden, shown_from))

    def issues(self, meters: pd.DataFrame) -> Issues:
        """Each meter is forecast by its own clock."""
        issues: dict[pd.Timestamp, dict[str, date]] = {}
        for zone in set(meters.timezone[self.chosen(meters)]):
            for day in (self.start + timedelta(number) for number in range(self.days)):
                asked = (
                    local_time(day, zone)
                    if self.issue_at is None
                    else local_time(day - timedelta(1), zone, self.issue_at)
                )
                issues.setdefault(asked.floor("h"), {})[zone] = day
        return dict(sorted(issues.items()))

    def training_end(self, issues: Issues) -> pd.Timestamp:
        """The first verdicts, donors and models see nothing from this time on."""
        return min(issues) - self.lag_hours * HOUR

    def horizon_hours(self, asked: int | None) -> int | None:
        """With `issue_at`, it is what reaches the end of the next day."""
        return asked if self.issue_at is None else HOURS_TO_THE_END_OF_TOMORROW - self.issue_at.hour


def scoring_end(issues: Issues, settings: Settings) -> pd.Timestamp:
    """The end of the last hour to be read. On a half-hour clock, the last step may end after the horizon."""
    return max(issues) + (settings.forecast.horizon_hours + 1) * HOUR
