"""Small PNG plots for the metadata of assets. Each is None where there is nothing to draw."""

import io
from typing import TYPE_CHECKING

import numpy as np

from loadkin.lake.issued import read_latest
from loadkin.lake.lake import Lake
from loadkin.reports.palette import BLUE, GREY, kind_colour
from loadkin.schemas.serving import FORECAST_METRICS
from loadkin.schemas.similarity import CENTRES
from loadkin.schemas.totals import ALL, GROUP_FORECASTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_SKILL_SHOWN = 100  # Skill has no floor, and one meter at -900% would squeeze the rest into one bar.


def clusters_png(lake: Lake) -> bytes | None:
    return _centres_png(lake, "shape_clusters", "Cluster", "series")


def day_types_png(lake: Lake) -> bytes | None:
    return _centres_png(lake, "day_types", "Type", "days")


def total_png(lake: Lake) -> bytes | None:
    """The portfolio's total: that of electricity, if there is any."""
    rows = read_latest(lake, GROUP_FORECASTS)
    rows = rows[rows.group_by == ALL]
    if rows.empty:
        return None
    carrier = min(rows.carrier, key=lambda name: (name != "electricity", name))
    rows = rows[rows.carrier == carrier]
    zone, steps = rows.timezone.iloc[0], np.arange(len(rows))
    axes = _axes(
        f"Total {carrier}, kWh in {rows.interval_minutes.iloc[0]} minutes, with 50% and 90% intervals ({zone})"
    )
    for low, high in (("q05", "q95"), ("q25", "q75")):
        axes.fill_between(steps, rows[low], rows[high], color=BLUE, alpha=0.18, linewidth=0)
    axes.plot(steps, rows["mean"], color=BLUE)
    dates = rows.interval_start.dt.tz_convert(zone).dt.date.reset_index(drop=True).drop_duplicates()[1:]
    axes.set_xticks(dates.index, [f"{day:%a} {day.day}" for day in dates])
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
