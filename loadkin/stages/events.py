"""Learns the effects of the calendar's events when that is due."""

import logging
from dataclasses import replace

from loadkin.code_version import code_version
from loadkin.events.known import KnownEvents
from loadkin.events.schedule import Schedule
from loadkin.fingerprint import frame_digest
from loadkin.longterm.bills import Bills
from loadkin.run import Run
from loadkin.schemas.bills import BILLED_METERS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.similarity import DONORS
from loadkin.stages.dataset import read_dataset
from loadkin.stages.due import Due

log = logging.getLogger(__name__)


def learn_effects(run: Run) -> None:
    """Weekly, and when the calendar or the meters change. In between, a forecast learns from its own recent days."""
    lake, dataset, days = run.lake, read_dataset(run, with_weather=False), run.settings.training.history_days
    bills = Bills(meters=lake.read(BILLED_METERS))
    dataset = replace(dataset, meters=bills.with_meters(dataset.meters))
    calendar, register = (
        lake.read(CALENDAR),
        bills.with_meters(dataset.begun()).drop(columns=["last_reading_end", "warnings"]),
    )
    matched = (frame_digest(register), frame_digest(calendar)) if len(calendar) else None
    due = Due.of(run, EVENT_EFFECTS, days, (matched, days, code_version(__name__)))
    if due.anew:
        donors = lake.read(DONORS, None if len(calendar) else [])
        known = KnownEvents.learnt(dataset, calendar, donors, days, run.workers)
        for problem in known.schedule.problems:
            log.warning("%s", problem)
        due.commit(lake.stage(EVENT_EFFECTS, known.effects), {"notes": list(known.schedule.problems)})


def known_events(run: Run) -> KnownEvents:
    series = Bills(meters=run.lake.read(BILLED_METERS)).with_meters(run.meters)
    return KnownEvents(Schedule.of(run.lake.read(CALENDAR), series), run.lake.read(EVENT_EFFECTS))
