"""The model that the portfolio shares, the models adapted from it, and the effects of events."""

import dagster as dg

from assets.metadata import describe, schema_of, version_with_methods
from assets.step import asset
from loadkin.code_version import code_version
from loadkin.lake.lake import Lake
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.serving import ADAPTATIONS, MODELS
from loadkin.stages.adapting import adapt_targets
from loadkin.stages.events import learn_effects
from loadkin.stages.training import train_shared
from loadkin.stages.transfer_stages import record_transfer_stages
from resources.compute import DEVICE_POOL
from resources.session import Session

# What the `tune` job has found is read too. It counts as settings, as no asset makes it and most lakes have none.
READ = ["meters", "clean_load", "clean_weather", "covariates", "donor_ranking", "forecast_metrics"]


@asset(
    deps=READ,
    group_name="models",
    kinds={"pytorch"},
    pool=DEVICE_POOL,
    metadata=schema_of(MODELS),
    code_version=version_with_methods(train_shared),
)
def base_model(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """The versions of the model that the whole portfolio shares. A new one is trained only when it is due."""
    with session.stage(context, "Training the shared model, if it is due") as run:
        train_shared(run)
        return dg.MaterializeResult(metadata=describe(run, MODELS))


@asset(
    deps=[*READ, "base_model"],
    group_name="models",
    kinds={"pytorch"},
    pool=DEVICE_POOL,
    metadata=schema_of(ADAPTATIONS),
    code_version=version_with_methods(adapt_targets, record_transfer_stages),
)
def adapted_models(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """For each target, a model adapted to its own readings and its donors'; and what each transfer stage gained."""
    with session.stage(context, "Adapting models to the targets that are due") as run:
        adapt_targets(run)
        record_transfer_stages(run)
        return dg.MaterializeResult(metadata=describe(run, ADAPTATIONS, figures=_gains))


def _gains(lake: Lake) -> dict[str, float]:
    adapted = lake.read(ADAPTATIONS, columns=["weight", "gain_pct", "error"])
    return {
        "failed": int(adapted.error.notna().sum()),
        "mean_weight": float(adapted.weight.mean()),
        "mean_gain_pct": float(adapted.gain_pct.mean()),
    }


@asset(
    deps=["meters", "clean_load", "calendar", "donor_ranking", "forecast_metrics"],
    group_name="models",
    kinds={"parquet"},
    metadata=schema_of(EVENT_EFFECTS),
    code_version=code_version(learn_effects.__module__),
)
def event_effects(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """How each kind of event in the calendar changes each meter's load."""
    with session.stage(context, "Learning from the calendar") as run:
        learn_effects(run)
        return dg.MaterializeResult(metadata=describe(run, EVENT_EFFECTS))
