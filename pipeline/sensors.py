"""The sensors: one starts a run when the inbox has changed and settled, and one follows up the runs that end."""

import json
import time
from dataclasses import asdict, dataclass
from itertools import takewhile

import dagster as dg

from assets.ingest import inbox_state
from loadkin.errors import LoadkinError
from loadkin.lake.lock import locked_if_free
from loadkin.stages.ingest.inbox import list_inbox
from pipeline.alerts import alert_about
from pipeline.failures import was_killed
from pipeline.jobs import FORECAST_JOB
from pipeline.recovery import IN_PROGRESS, close_killed, commands_in_progress
from pipeline.schedules import settings_or_defaults
from resources.lake import LakeResource
from resources.session import DAMAGE_TAG, INBOX_TAG

MAX_ATTEMPTS = 3  # A run that the system kills for want of memory would be killed every time.
MAX_WAIT_SECONDS = 15 * 60  # A logger that appends all day never lets the inbox settle.
RUNS_LOOKED_AT = 25
FOLLOWED_UP_TAG = "loadkin/followed_up"


@dataclass(frozen=True)
class Watch:
    """The inbox sensor's cursor. Times are its own clock's, since a copied file may keep any time stamp."""

    state: str = ""
    still_since: float = 0
    waiting_since: float | None = None


@dg.sensor(job=FORECAST_JOB, minimum_interval_seconds=10, default_status=dg.DefaultSensorStatus.RUNNING)
def inbox_sensor(context: dg.SensorEvaluationContext, lake: LakeResource) -> dg.RunRequest | dg.SkipReason:
    """Starts a run when a file in the inbox, or loadkin.toml, has changed and all has been still for a while."""
    try:
        opened = lake.open()
    except LoadkinError as error:
        return dg.SkipReason(str(error))
    schedule, state = settings_or_defaults(opened).schedule, inbox_state(opened)
    if not schedule.watch_inbox:
        return dg.SkipReason("watch_inbox is off in loadkin.toml.")
    now, watch = time.time(), Watch(**json.loads(context.cursor or "{}"))
    still_since = watch.still_since if state == watch.state else now
    waiting_since = watch.waiting_since or now

    def remember(waiting_since: float | None) -> None:
        context.update_cursor(json.dumps(asdict(Watch(state, still_since, waiting_since))))

    remember(None)
    runs = context.instance.get_runs(limit=RUNS_LOOKED_AT)
    if any(run.status in (dg.DagsterRunStatus.QUEUED, *IN_PROGRESS) for run in runs):
        return dg.SkipReason("A run is under way. What it misses gets the next one.")
    answers = (run for run in runs if INBOX_TAG in run.tags)
    attempts = list(takewhile(lambda run: run.tags[INBOX_TAG] == state, answers))
    if attempts:
        return _again_if_cut_short(context.instance, attempts)
    if now - still_since < schedule.settle_seconds and now - waiting_since < MAX_WAIT_SECONDS:
        remember(waiting_since)
        return dg.SkipReason("Waiting for the inbox to settle.")
    if not list_inbox(opened):
        return dg.SkipReason("The inbox is empty.")
    return dg.RunRequest(tags={INBOX_TAG: state})


def _again_if_cut_short(instance: dg.DagsterInstance, attempts: list[dg.DagsterRun]) -> dg.RunRequest | dg.SkipReason:
    """The runs that saw the inbox as it is now, the newest first."""
    last = attempts[0]
    if last.is_success:
        return dg.SkipReason("Nothing is new.")
    failures = len(list(takewhile(lambda run: not run.is_success, attempts)))
    if failures >= MAX_ATTEMPTS or not (DAMAGE_TAG in last.tags or was_killed(instance, last)):
        return dg.SkipReason("The last run did not succeed. The next waits for a change, or for the schedule.")
    request = last.run_config.get("resources", {}).get("request")  # type: ignore[attr-defined]
    config = {"resources": {"request": request}} if request else {}
    return dg.RunRequest(run_config=config, tags={INBOX_TAG: last.tags[INBOX_TAG]})


@dg.sensor(minimum_interval_seconds=30, default_status=dg.DefaultSensorStatus.RUNNING)
def follow_up_sensor(context: dg.SensorEvaluationContext, lake: LakeResource) -> dg.SkipReason:
    """Closes the runs of commands that were killed, and calls the webhook about failed runs and checks."""
    instance = context.instance
    try:
        opened = lake.open()
    except LoadkinError as error:
        return dg.SkipReason(str(error))
    killed = []
    if commands_in_progress(instance, opened):
        with locked_if_free(opened) as held:
            killed = commands_in_progress(instance, opened) if held else []
            close_killed(instance, killed)
    ended = dg.RunsFilter(statuses=[dg.DagsterRunStatus.SUCCESS, dg.DagsterRunStatus.FAILURE])
    # A command that lives to the end of its run calls the webhook itself.
    launched = [run for run in instance.get_runs(ended, limit=RUNS_LOOKED_AT) if run.remote_job_origin]
    due = killed + [run for run in reversed(launched) if FOLLOWED_UP_TAG not in run.tags]
    for run in due:
        alert_about(instance, opened, run.run_id)
        instance.add_run_tags(run.run_id, {FOLLOWED_UP_TAG: "true"})
    return dg.SkipReason(f"Runs followed up: {len(due)}.")
