"""The errors of one or more methods beside those of `last-week`, by day, by lead time and by days of history."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loadkin.methods.registry import REFERENCE
from loadkin.reports.accuracy import HISTORY_BANDS, Tally
from loadkin.reports.palette import GREY, kind_colour


def error_lines(tallies: Mapping[str, Tally]) -> dict[str, Any]:
    """The part of a page's data that its charts by day and by lead time are drawn from."""
    if not tallies:
        return {"errors": []}
    by_day, by_lead = _losses(tallies, "day"), _losses(tallies, "lead")
    days, leads = (np.flatnonzero(np.isfinite(list(losses.values())).any(axis=0)) for losses in (by_day, by_lead))
    if not len(days):
        return {"errors": []}
    lines = [
        {
            "name": name,
            "colour": colour,
            "by_day": _plain(by_day[name][days[0] : days[-1] + 1]),
            "by_lead": _plain(by_lead[name][: leads[-1] + 1]),
        }
        for name, colour in _colours(tallies).items()
    ]
    return {"errors": lines, "first_scored_day": next(iter(tallies.values())).first_day + int(days[0])}


def history_bars(tallies: Mapping[str, Tally]) -> list[dict[str, Any]]:
    if not tallies:
        return []
    losses, colours = _losses(tallies, "history"), _colours(tallies)
    longest = np.nan_to_num(list(losses.values())).max() or 1
    series = np.max([tally.series_in("history") for tally in tallies.values()], axis=0)
    return [
        {
            "label": label,
            "series": int(series[band]),
            "bars": [
                {"name": name, "colour": colours[name], "loss": loss[band], "width": round(100 * loss[band] / longest)}
                for name, loss in losses.items()
                if np.isfinite(loss[band])
            ],
        }
        for band, label in enumerate(HISTORY_BANDS.values())
        if series[band]
    ]


def _losses(tallies: Mapping[str, Tally], by: str) -> dict[str, np.ndarray]:
    losses = {name: tally.loss_pct(by) for name, tally in tallies.items()}
    return losses | {REFERENCE: losses.get(REFERENCE, next(iter(tallies.values())).loss_pct(by, last_week=True))}


def _colours(tallies: Mapping[str, Tally]) -> dict[str, str]:
    others = [name for name in tallies if name != REFERENCE]
    return {name: kind_colour(number) for number, name in enumerate(others)} | {REFERENCE: GREY}


def _plain(values: np.ndarray) -> list[float | None]:
    return [round(float(value), 3) if np.isfinite(value) else None for value in values]
