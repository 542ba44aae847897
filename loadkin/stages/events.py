"""Learns the effects of the calendar's events when that is due."""

import logging

from loadkin.code_version import code_version
from loadkin.events.known import KnownEvents
from loadkin.events.schedule import Schedule
from loadkin.fingerprint import frame_digest
from loadkin.run import Run
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.similarity import DONORS
from loadkin.stages.dataset import read_dataset
from loadkin.stages.due import Due

log = logging.getLogger(__name__)


def learn_effects(run: Run) -> None:
    """Weekly, and when the calendar or the meters change. In between, a forecast learns from its own recent days."""
    lake, dataset, days = run.lake, read_dataset(run, with_weather=False), run.settings.training.history_days
    calendar, register = lake.read(CALENDAR), dataset.begun().drop(columns=["last_reading_end", "warnings"])
    matched = (frame_digest(register), frame_digest(calendar)) if len(calendar) else None
    due = Due.of(run, EVENT_EFFECTS, days, (matched, days, code_version(__name__)))
    if due.anew:
        donors = lake.read(DONORS, None if len(calendar) else [])
        known = KnownEvents.learnt(dataset, calendar, donors, days, run.workers)
        for problem in known.schedule.problems:
            log.warning("%s", problem)
        due.commit(lake.stage(EVENT_EFFECTS, known.effects), {"notes": list(known.schedule.problems)})


def known_events(run: Run) -> KnownEvents:
    return KnownEvents(Schedule.of(run.lake.read(CALENDAR), run.meters), run.lake.read(EVENT_EFFECTS))
