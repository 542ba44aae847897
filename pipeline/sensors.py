"""The sensors: one starts a run when the inbox has changed and settled, and one follows up the runs that end.

Each sees only its own lake's runs.
"""

import json
import time
from collections.abc import Collection
from dataclasses import asdict, dataclass
from itertools import takewhile
from typing import Any

import dagster as dg

from assets.ingest import inbox_state
from loadkin.errors import LoadkinError
from loadkin.ingest.names import INBOX, is_input
from loadkin.lake.lake import Lake
from loadkin.lake.lock import locked_if_free
from loadkin.stages.ingest.inbox import list_inbox
from pipeline.alerts import alert_about
from pipeline.failures import was_killed
from pipeline.first_files import AWAITING_READINGS, awaits_readings
from pipeline.jobs import FORECAST_JOB
from pipeline.recovery import IN_PROGRESS, close_killed, commands_in_progress, is_command
from pipeline.retention import prune_history
from pipeline.schedules import settings_or_defaults
from resources.lake import LakeResource
from resources.namespace import Namespace
from resources.request import RequestResource
from resources.session import DAMAGE_TAG, GAVE_WAY_TAG
from resources.tags import LakeTags

MAX_ATTEMPTS = 3  # A run that the system kills for want of memory would be killed every time.
MAX_WAIT_SECONDS = 15 * 60  # A logger that appends all day never lets the inbox settle.
RUNS_LOOKED_AT = 25


@dataclass(frozen=True)
class Watch:
    """The inbox sensor's cursor. Times are its own clock's, since a copied file may keep any time stamp."""

    state: str = ""
    still_since: float = 0
    waiting_since: float | None = None


def inbox_sensor(lake: LakeResource, names: Namespace) -> dg.SensorDefinition:
    return dg.SensorDefinition(
        names.name("inbox_sensor"),
        evaluation_fn=lambda context: _watch_inbox(context, lake, names),
        job_name=names.name(FORECAST_JOB),
        description="Starts a run when a file in the inbox, or loadkin.toml, has changed and all is still again.",
        minimum_interval_seconds=10,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )


def follow_up_sensor(lake: LakeResource, names: Namespace, steps: Collection[str]) -> dg.SensorDefinition:
    """`steps` are the lake's own, since a run may hold other people's too."""
    return dg.SensorDefinition(
        names.name("follow_up_sensor"),
        evaluation_fn=lambda context: _follow_up(context.instance, lake, steps),
        description="Closes the runs of killed commands, calls the webhook about failures, and prunes old runs.",
        minimum_interval_seconds=30,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )


def _watch_inbox(
    context: dg.SensorEvaluationContext, lake: LakeResource, names: Namespace
) -> dg.RunRequest | dg.SkipReason:
    try:
        opened = lake.open()
    except LoadkinError as error:
        return dg.SkipReason(str(error))
    schedule, state = settings_or_defaults(opened).schedule, inbox_state(opened, list_inbox(opened))
    if not schedule.watch_inbox:
        return dg.SkipReason("watch_inbox is off in loadkin.toml.")
    if awaits_readings(opened):
        return dg.SkipReason(AWAITING_READINGS)
    now = time.time()
    # A preview in the UI has no earlier tick to compare with, and neither has the first.
    watch = Watch(**json.loads(context.cursor)) if context.cursor else Watch(state, min(_last_change(opened), now))
    still_since = watch.still_since if state == watch.state else now
    waiting_since = watch.waiting_since or now

    def remember(waiting_since: float | None) -> None:
        context.update_cursor(json.dumps(asdict(Watch(state, still_since, waiting_since))))

    remember(None)
    tags = LakeTags.of(lake.location)
    runs = context.instance.get_runs(dg.RunsFilter(tags=tags.of_every_run), limit=RUNS_LOOKED_AT)
    if any(run.status in (dg.DagsterRunStatus.QUEUED, *IN_PROGRESS) for run in runs):
        return dg.SkipReason("A run is under way. What it misses gets the next one.")
    answers = (run for run in runs if tags.inbox in run.tags and not _failed_as_asked(context.instance, run, names))
    attempts = list(takewhile(lambda run: run.tags[tags.inbox] == state, answers))
    if attempts:
        return _again_if_cut_short(context.instance, attempts, {tags.inbox: state}, names.name("request"))
    if now - still_since < schedule.settle_seconds and now - waiting_since < MAX_WAIT_SECONDS:
        remember(waiting_since)
        return dg.SkipReason(
            f"The inbox has changed. A run starts once it has been still for {schedule.settle_seconds:g} s."
        )
    return dg.RunRequest(tags={tags.inbox: state})


def _last_change(lake: Lake) -> float:
    """A copied file may keep its time of modification, but not the time at which it was created."""
    created = (float(details.get("created") or 0) for details in lake.storage.listing(INBOX, is_input).values())
    return max([0, *created, *(file.modified for file in list_inbox(lake))])


def _failed_as_asked(instance: dg.DagsterInstance, run: dg.DagsterRun, names: Namespace) -> bool:
    """Whether its request may be why it failed, as with a mistyped meter. An ordinary run might then succeed."""
    config = (_request_of(run, names.name("request")) or {}).get("config") or {}
    asked = any(value != getattr(RequestResource(), name, None) for name, value in config.items())
    return asked and run.is_failure and not _was_cut_short(instance, run)


def _request_of(run: dg.DagsterRun, key: str) -> dict[str, Any] | None:
    return run.run_config.get("resources", {}).get(key)  # type: ignore[attr-defined]


def _was_cut_short(instance: dg.DagsterInstance, run: dg.DagsterRun) -> bool:
    return DAMAGE_TAG in run.tags or GAVE_WAY_TAG in run.tags or was_killed(instance, run)


def _again_if_cut_short(
    instance: dg.DagsterInstance, attempts: list[dg.DagsterRun], tags: dict[str, str], request_key: str
) -> dg.RunRequest | dg.SkipReason:
    """The runs that saw the inbox as it is now, the newest first."""
    last = attempts[0]
    if last.is_success:
        return dg.SkipReason("Nothing is new.")
    failures = len(list(takewhile(lambda run: not run.is_success, attempts)))
    if failures >= MAX_ATTEMPTS or not _was_cut_short(instance, last):
        return dg.SkipReason("The last run did not succeed. The next waits for a change, or for the schedule.")
    request = _request_of(last, request_key)
    config = {"resources": {request_key: request}} if request else {}
    return dg.RunRequest(run_config=config, tags=tags)


def _follow_up(instance: dg.DagsterInstance, lake: LakeResource, steps: Collection[str]) -> dg.SkipReason:
    try:
        opened = lake.open()
    except LoadkinError as error:
        return dg.SkipReason(str(error))
    killed = []
    if commands_in_progress(instance, opened):
        with locked_if_free(opened) as held:
            killed = commands_in_progress(instance, opened) if held else []
            close_killed(instance, killed)
    tags = LakeTags.of(lake.location)
    ended = dg.RunsFilter(statuses=[dg.DagsterRunStatus.SUCCESS, dg.DagsterRunStatus.FAILURE], tags=tags.of_every_run)
    # A command that lives to the end of its run calls the webhook itself.
    launched = [run for run in instance.get_runs(ended, limit=RUNS_LOOKED_AT) if not is_command(run)]
    due = killed + [run for run in reversed(launched) if tags.followed_up not in run.tags]
    for run in due:
        alert_about(instance, opened, run.run_id, steps)
        instance.add_run_tags(run.run_id, {tags.followed_up: "true"})
    if due:
        prune_history(instance, lake.location, _history_days(opened), steps)
    return dg.SkipReason(f"Runs followed up: {len(due)}.")


def _history_days(lake: Lake) -> int:
    """While the settings are faulty nothing is pruned, since they may ask for more than the default."""
    try:
        return lake.read_settings().retention.run_history_days
    except (LoadkinError, OSError):
        return 0
