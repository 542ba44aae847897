"""Which meters, and which days, are alike."""

from functools import partial

import dagster as dg
import pyarrow.compute as pc

from assets.metadata import describe, schema_of
from assets.step import asset
from loadkin.code_version import code_version
from loadkin.lake.lake import Lake
from loadkin.reports.plots import clusters_png, day_types_png
from loadkin.schemas.similarity import DAY_TYPES, DONORS, K_CHOICE, SHAPE_CLUSTERS
from loadkin.stages.clustering import cluster_shapes, type_days
from loadkin.stages.donors import rank_donors
from resources.session import Session

READ = ["meters", "clean_load", "forecast_metrics"]  # The scores tell which meters have drifted.


@asset(
    deps=READ,
    group_name="similarity",
    kinds={"parquet"},
    metadata=schema_of(SHAPE_CLUSTERS),
    code_version=code_version(cluster_shapes.__module__),
)
def shape_clusters(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """K-shape clusters of the meters' weekly shapes, with k chosen by elbow and silhouette."""
    with session.stage(context, "Clustering the meters") as run:
        cluster_shapes(run)
        figures = partial(_chosen_k, SHAPE_CLUSTERS.name)
        return dg.MaterializeResult(metadata=describe(run, SHAPE_CLUSTERS, figures=figures, plot=clusters_png))


@asset(
    deps=READ,
    group_name="similarity",
    kinds={"parquet"},
    metadata=schema_of(DAY_TYPES),
    code_version=code_version(type_days.__module__),
)
def day_types(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """K-medoids types of the meters' recent days, with k chosen by elbow and silhouette."""
    with session.stage(context, "Finding the day types") as run:
        type_days(run)
        figures = partial(_chosen_k, DAY_TYPES.name)
        return dg.MaterializeResult(metadata=describe(run, DAY_TYPES, figures=figures, plot=day_types_png))


@asset(
    deps=[*READ, "clean_weather"],
    group_name="similarity",
    kinds={"parquet"},
    metadata=schema_of(DONORS),
    code_version=code_version(rank_donors.__module__),
)
def donor_ranking(context: dg.AssetExecutionContext, session: Session) -> dg.MaterializeResult:
    """For each meter, the established meters whose load is most like its own."""
    with session.stage(context, "Ranking donors") as run:
        rank_donors(run)
        return dg.MaterializeResult(metadata=describe(run, DONORS, figures=_nearest_donors))


def _chosen_k(clustering: str, lake: Lake) -> dict[str, float]:
    tried = lake.read(K_CHOICE, [clustering])
    chosen = tried[tried.chosen]
    return {"k": int(chosen.k.iloc[0]), "silhouette": float(chosen.silhouette.iloc[0])} if len(chosen) else {}


def _nearest_donors(lake: Lake) -> dict[str, float]:
    nearest = lake.read(DONORS, columns=["sbd"], where=pc.field("rank") == 1)
    return {"series_with_donors": len(nearest), "median_sbd_of_nearest": float(nearest.sbd.median())}
