"""Small PNG plots for the metadata of assets. Each is None where there is nothing to draw."""

import io
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from loadkin.lake.issued import read_latest
from loadkin.lake.lake import Lake
from loadkin.quantiles import MEDIAN
from loadkin.reports.accuracy import Tally
from loadkin.reports.grid import commonest_zone
from loadkin.reports.outlook import Outlook, recent_days
from loadkin.reports.palette import BLUE, GREY, kind_colour
from loadkin.schemas.serving import FORECAST_METRICS
from loadkin.schemas.similarity import CENTRES
from loadkin.schemas.source import METERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HOURS_BEFORE = 5 * 24
MAX_SKILL_SHOWN = 100  # Skill has no floor, and one meter at -900% would squeeze the rest into one bar.


def clusters_png(lake: Lake) -> bytes | None:
    return _centres_png(lake, "shape_clusters", "Cluster", "series")


def day_types_png(lake: Lake) -> bytes | None:
    return _centres_png(lake, "day_types", "Type", "days")


def forecast_png(lake: Lake) -> bytes | None:
    """The portfolio's total, as in the report: that of electricity, if there is any."""
    latest, meters = read_latest(lake), lake.read(METERS)
    if latest.empty or meters.empty:
        return None
    recent = recent_days(meters, latest.issued_at.max())
    outlook = Outlook.of(recent, recent.read_load(lake, "kwh")[0], latest)
    total = next(outlook.totals(Tally.read(lake, recent, recent.start)), None)
    if total is None:
        return None
    zone = commonest_zone(meters[outlook.served])
    axes = _axes(f"Total {total.carrier}, kWh an hour, with its 50% and 90% intervals ({zone})")
    hours = np.arange(-HOURS_BEFORE, len(total.quantiles))
    axes.plot(hours[:HOURS_BEFORE], total.kwh[-HOURS_BEFORE:], color="black", linewidth=1)
    for low, high in ((0, -1), (2, -3)):
        axes.fill_between(hours[HOURS_BEFORE:], *total.quantiles[:, [low, high]].T, color=BLUE, alpha=0.18, linewidth=0)
    axes.plot(hours[HOURS_BEFORE:], total.quantiles[:, MEDIAN], color=BLUE)
    local = (recent.end + pd.to_timedelta(hours, unit="h")).tz_convert(zone)
    axes.set_xticks(hours[local.hour == 0], [f"{day:%a} {day.day}" for day in local[local.hour == 0]])
    return _png(axes)


def metrics_png(lake: Lake) -> bytes | None:
    skill = lake.read(FORECAST_METRICS, columns=["skill_pct"]).skill_pct.dropna()
    if skill.empty:
        return None
    axes = _axes("Skill against last-week, % (right of the line is better)")
    axes.hist(skill.clip(lower=-MAX_SKILL_SHOWN), np.arange(-MAX_SKILL_SHOWN, 101, 5).tolist(), color=BLUE, rwidth=0.9)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set_ylabel("Series")
    axes.locator_params(axis="y", integer=True)
    return _png(axes)


def _centres_png(lake: Lake, clustering: str, name: str, members: str) -> bytes | None:
    centres = lake.read(CENTRES, {clustering} & lake.manifest(CENTRES).parts.keys()).sort_values("cluster")
    if centres.empty:
        return None
    axes = _axes("Normalised load by local time")
    for cluster, count, shape in zip(centres.cluster, centres.members, centres["shape"], strict=True):
        colour = kind_colour(cluster)
        axes.plot(shape, color=colour, linewidth=1.3, label=f"{name} {cluster}: {count:,} {members}")
    if len(shape) > 24:
        axes.set_xticks(range(12, 168, 24), ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
    else:
        axes.set_xticks(range(0, 24, 6), ["00:00", "06:00", "12:00", "18:00"])
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    return _png(axes, right=0.74)


def _axes(title: str) -> "Axes":
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7.2, 2.8), dpi=100).subplots()
    axes.set_title(title, loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    return axes


def _png(axes: "Axes", right: float = 0.98) -> bytes:
    figure, content = axes.get_figure(root=True), io.BytesIO()
    assert figure is not None
    figure.subplots_adjust(left=0.1, right=right, bottom=0.13, top=0.88)
    figure.savefig(content, format="png")
    return content.getvalue()
