"""The job of the hyperparameter search. It is not an asset, since Materialize All must not set off a search."""

import time
from dataclasses import replace

import dagster as dg
import pandas as pd
from pydantic import Field

from loadkin.errors import LoadkinError, SettingsError
from loadkin.lake.priority import giving_way
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.settings.section import suggest
from loadkin.stages.tuned import Tuned
from loadkin.tuning import DEFAULT_MINUTES, MOST_TRIALS, SEARCHERS
from resources.compute import DEVICE_POOL
from resources.lake import LakeResource
from resources.namespace import Namespace
from resources.session import Session
from resources.tags import LakeTags

SEARCH_OP = "search_settings"


class SearchConfig(dg.Config):
    searcher: str = Field(SEARCHERS[0], description=f"One of {', '.join(SEARCHERS)}.")
    minutes: float = Field(DEFAULT_MINUTES, description="No trial is begun after this long.")
    trials: int = Field(MOST_TRIALS, description="Stop after this many, counting those of earlier launches.")


def tuning_job(lake: LakeResource, names: Namespace) -> dg.Definitions:
    session = names.name("session")

    @dg.op(name=names.name(SEARCH_OP), pool=DEVICE_POOL, required_resource_keys={session}, out=dg.Out(dg.Nothing))
    def search_settings(context: dg.OpExecutionContext, config: SearchConfig) -> None:
        """Searches the settings of the request's method, or else of the lake's, on the readings as last cleaned."""
        _search(context, config, getattr(context.resources, session))

    @dg.job(
        name=names.name("tune"),
        run_tags=LakeTags.of(lake.location).of_every_run,
        executor_def=dg.in_process_executor,
    )
    def tune() -> None:
        """Searches for better settings of a method, within a time budget. The next training uses what it finds."""
        search_settings()

    return dg.Definitions(jobs=[tune])


def summary_of(result: dg.ExecuteInProcessResult) -> str:
    """It is metadata and no output, which the project's I/O manager would be handed."""
    (output,) = (event for event in result.all_events if event.is_successful_output)
    return str(output.step_output_data.metadata["summary"].value)


def _search(context: dg.OpExecutionContext, config: SearchConfig, session: Session) -> None:
    from loadkin.stages.tuning import Search, tune

    with session.stage(context, "Hyperparameter search") as run:
        if config.searcher not in SEARCHERS:
            raise SettingsError(
                f'There is no searcher "{config.searcher}". {suggest(config.searcher, list(SEARCHERS))}'
            )
        if not config.minutes > 0 or not 1 <= config.trials <= MOST_TRIALS:
            raise SettingsError(f"A search takes more than 0 minutes, and from 1 to {MOST_TRIALS} trials.")
        method = run.request.method or run.settings.forecast.method
        deadline = time.monotonic() + 60 * config.minutes

        def search() -> Tuned:
            """After a pause it resumes from the stored trials, on the readings as the other run has cleaned them."""
            now, minutes = pd.Timestamp.now("UTC"), (deadline - time.monotonic()) / 60
            asked = Search(method, config.searcher, max(minutes, 0), config.trials)
            return tune(_as_cleaned(replace(run, now=now)), asked)

        result = giving_way(run.lake, search)
    context.add_output_metadata(result.model_dump(mode="json", exclude={"key"}) | {"summary": result.to_text()})


def _as_cleaned(run: Run) -> Run:
    cleaned_until = run.lake.manifest(CLEAN_LOAD).data_end
    if cleaned_until is None:
        raise LoadkinError("There are no clean readings for a hyperparameter search.\nMaterialize clean_load first.")
    as_of = min(run.issue_time, pd.Timestamp(cleaned_until))
    return replace(run, request=replace(run.request, as_of=as_of))
