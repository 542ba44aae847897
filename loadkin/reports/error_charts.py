"""The errors of one or more methods beside those of `last-week`, by day, by lead time and by days of history."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from loadkin.methods.registry import REFERENCE
from loadkin.reports.accuracy import HISTORY_BANDS, Losses
from loadkin.reports.palette import KIND_COLOURS


def error_lines(methods: Mapping[str, Losses]) -> dict[str, Any]:
    """The part of a page's data that its charts by day and by lead time are drawn from."""
    if not methods:
        return {"errors": []}
    by_day, by_lead = _losses(methods, "day"), _losses(methods, "lead")
    longest = max(map(len, by_lead.values()))
    by_lead = {
        name: np.pad(method_errors, (0, longest - len(method_errors)), constant_values=np.nan)
        for name, method_errors in by_lead.items()
    }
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
        for name, colour in _colours(methods).items()
    ]
    return {"errors": lines, "first_scored_day": next(iter(methods.values())).first_day + int(days[0])}


def history_bars(methods: Mapping[str, Losses]) -> list[dict[str, Any]]:
    if not methods:
        return []
    losses, colours = _losses(methods, "history"), _colours(methods)
    longest = np.nan_to_num(list(losses.values())).max() or 1
    series = np.max([method_rows.series_by_history for method_rows in methods.values()], axis=0)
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


def _losses(methods: Mapping[str, Losses], by: str) -> dict[str, np.ndarray]:
    losses = {name: method_rows.median_pct(by) for name, method_rows in methods.items()}
    return losses | {REFERENCE: losses.get(REFERENCE, next(iter(methods.values())).median_pct(by, last_week=True))}


def _colours(methods: Mapping[str, Losses]) -> dict[str, str]:
    """Returns the colours as variables of the style sheet, so that they follow its theme."""
    others = [name for name in methods if name != REFERENCE]
    colours = {name: f"var(--kind-{number % len(KIND_COLOURS)})" for number, name in enumerate(others)}
    return colours | {REFERENCE: "var(--faint)"}


def _plain(values: np.ndarray) -> list[float | None]:
    return [round(float(value), 3) if np.isfinite(value) else None for value in values]
