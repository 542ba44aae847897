"""What the steps of one Dagster run share: the lake's lock, the settings, and one reading of the clock."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import dagster as dg
import pandas as pd

from loadkin.errors import DamagedFileError, LoadkinError, NothingToForecastError
from loadkin.forecasting.selection import require_meters
from loadkin.lake.lock import locked
from loadkin.lake.priority import GaveWay, locked_urgently, pause_for_urgent_run, unless_urgent
from loadkin.run import Run
from loadkin.schemas.catalog import TABLES
from loadkin.settings.overrides import with_fields
from loadkin.stages.recovery import writing
from loadkin.stages.reporting import write_forecast_report, write_quality_report
from loadkin.stages.trial_runs import lake_for
from resources.compute import ClusterResource, ComputeResource
from resources.expectations import ExpectationsResource
from resources.lake import LakeResource
from resources.namespace import Namespace
from resources.request import RequestResource
from resources.tags import LakeTags

NOW_TAG = "loadkin/now"
DAMAGE_TAG = "loadkin/met_damage"
"""The tag on a run that met a damaged file, and so is worth another try with nothing changed."""
URGENT_TAG = "loadkin/urgent"
"""The tag on a run to which the holder of the lake's lock gives way."""
GAVE_WAY_TAG = "loadkin/gave_way"
"""The tag on a run that was cancelled for an urgent one, and so is to be started again."""
_GAVE_WAY = "This run stopped for the run for the gate closure. What it had stored is kept for the next."
_RESOURCES = ("lake", "request", "compute", "cluster", "expectations")

logger = logging.getLogger(__name__)
StepContext = dg.AssetExecutionContext | dg.OpExecutionContext
Result = TypeVar("Result")


class Session:
    """Takes the lock at its first stage and holds it until it is closed."""

    def __init__(self, context: dg.InitResourceContext, names: Namespace, cleanup: ExitStack) -> None:
        assert context.instance is not None and context.run is not None
        self._instance, self._run_id, self._cleanup = context.instance, context.run.run_id, cleanup
        resources = {name: getattr(context.resources, names.name(name)) for name in _RESOURCES}
        self._lake: LakeResource = resources["lake"]
        self._request: RequestResource = resources["request"]
        self._compute: ComputeResource = resources["compute"]
        self._cluster: ClusterResource = resources["cluster"]
        self.expectations: ExpectationsResource = resources["expectations"]
        self.names, self.tags = names, LakeTags.of(self._lake.location)
        self.is_urgent = URGENT_TAG in context.run.tags
        self._gave_way = False
        if (
            not self.tags.of_every_run.items() <= context.run.tags.items()
        ):  # Only the lake's own jobs come with the tag.
            self._instance.add_run_tags(self._run_id, self.tags.of_every_run)

    @contextmanager
    def stage(self, context: StepContext, doing: str) -> Iterator[Run]:
        """A `Run` for one step."""
        with self._reporting_to(context):
            # A hyperparameter search is no asset. It names a method, and changes nothing that serves.
            run = self._asset_run if isinstance(context, dg.AssetExecutionContext) else self._run
            logger.info(doing)
            with self._after_faults(run):
                yield replace(run)  # A copy, which has not cached the meters that an earlier step saw.

    def unless_urgent(self, context: StepContext, work: Callable[[], Result]) -> Result:
        """Does the work, or cancels the run as soon as an urgent one asks for the lake.

        It cannot pause, since the urgent run replaces what its earlier steps stored with tables for another time.
        """
        if self.is_urgent:
            return work()
        if not self._gave_way:
            with self._reporting_to(context):
                lake = self._run.lake
            try:
                return unless_urgent(lake, work)
            except GaveWay:
                self._gave_way = True
            self.tag(GAVE_WAY_TAG, "true")
            self._instance.report_run_canceling(context.run, _GAVE_WAY)
            self._cleanup.close()  # The run may go on with steps that are not the lake's.
        raise dg.Failure(_GAVE_WAY, allow_retries=False)

    @contextmanager
    def _reporting_to(self, context: StepContext) -> Iterator[None]:
        """A fault that the user can mend leaves it as a `Failure` with the plain message."""
        with _logging_to(context):
            try:
                yield
            except LoadkinError as error:
                raise dg.Failure(str(error), allow_retries=False) from None
            except OSError as error:
                where = error.filename or self._lake.location
                raise dg.Failure(
                    f"{where}: cannot be read or written ({error.strerror or error}).\n"
                    "Mend that, then run again. What was stored before is unharmed.",
                    allow_retries=False,
                ) from error

    def tag(self, name: str, value: str) -> None:
        self._instance.add_run_tags(self._run_id, {name: value})

    def check_named_meters(self, run: Run) -> None:
        """Only after ingest is it known which meters there are."""
        require_meters(self._request.meters, run.meters, "meters")

    @contextmanager
    def _after_faults(self, run: Run) -> Iterator[None]:
        """What a failing run does beyond the step's own tables, as the steps that would do it are not reached."""
        try:
            try:
                yield
            except NothingToForecastError:
                write_quality_report(replace(run))  # It says why.
                write_forecast_report(replace(run))  # It must not go on saying that all is well.
                raise
        except DamagedFileError:
            run.lake.quarantine_damage(*TABLES.values())
            self.tag(DAMAGE_TAG, "true")
            raise

    @cached_property
    def _run(self) -> Run:
        request, lake = self._request.to_request(), self._lake.open()
        self._cleanup.enter_context(locked_urgently(lake) if self.is_urgent else locked(lake))
        pause_for_urgent_run(lake)  # Of the runs that were waiting, this one may have got the lock first.
        settings = lake.read_settings()
        self._cleanup.enter_context(writing(lake))
        for part in lake.quarantine_damage(*TABLES.values()) if self._request.verify else ():
            logger.warning("%s is damaged or missing, and was quarantined.", part)
        settings = with_fields(
            self._request.laid_over(settings), "compute", device=self._compute.wanted_device(settings)
        )
        return Run(lake, settings, request, now=self._now(), workers=self._cluster.workers(lake, settings))

    @cached_property
    def _asset_run(self) -> Run:
        run = self._run
        lake = lake_for(run, run.lake.read_settings(), self._request.method, self._request.meters)
        if lake.is_trial_run:
            logger.info("This is a trial run, which leaves the serving models and the scores as they are")
            self._cleanup.enter_context(writing(lake))
        return replace(run, lake=lake)

    def _now(self) -> pd.Timestamp:
        """Kept in a tag, so that steps agree on it also under an executor that gives each its own process."""
        record = self._instance.get_run_by_id(self._run_id)
        assert record is not None
        # A re-execution inherits its parent's tags, so the tag names the run that set it.
        run_id, _, time = record.tags.get(NOW_TAG, "").partition(" ")
        if run_id != self._run_id:
            time = pd.Timestamp.now("UTC").isoformat()
            self.tag(NOW_TAG, f"{self._run_id} {time}")
        return pd.Timestamp(time).tz_convert("UTC")


def session_resource(names: Namespace) -> dg.ResourceDefinition:
    @dg.resource(
        required_resource_keys={names.name(name) for name in _RESOURCES},
        description="Holds the lake's lock for the length of a run, and hands each asset its settings and clock.",
    )
    def session(context: dg.InitResourceContext) -> Iterator[Session]:
        with ExitStack() as cleanup:
            yield Session(context, names, cleanup)

    return session


class _Forward(logging.Handler):
    def __init__(self, context: StepContext) -> None:
        super().__init__()
        self._log = context.log

    def emit(self, record: logging.LogRecord) -> None:
        self._log.log(record.levelno, record.getMessage())


@contextmanager
def _logging_to(context: StepContext) -> Iterator[None]:
    """Shows the library's progress in the run's log in the UI."""
    library, handler = logging.getLogger("loadkin"), _Forward(context)
    library.setLevel(logging.INFO)
    library.addHandler(handler)
    try:
        yield
    finally:
        library.removeHandler(handler)
