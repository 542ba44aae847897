"""What a backtest's scores amount to, in words: which method did best, and whether transfer helped each series."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from loadkin.methods.registry import FALLBACK, REFERENCE
from loadkin.reports.meter_view import NO_CLEAR_GAIN_PCT, yes_or_no
from loadkin.schemas.table import SERIES, series_rows
from loadkin.text import percent

Scores = Mapping[str, pd.DataFrame]
"""Each method's rows of `forecast_metrics`."""

_WITHOUT_TRANSFER = (FALLBACK, REFERENCE)


def verdict(scores: Scores) -> str:
    """Sets the method with the highest median skill against the next, or a lone method against `last-week`."""
    ranked = sorted(scores, key=lambda method: -np.nan_to_num(scores[method].skill_pct.dropna().median(), nan=-np.inf))
    if not ranked or ranked == [REFERENCE]:
        return "Name another method to compare last-week with." if ranked else ""
    best, rival = [*ranked, REFERENCE][:2]
    gains = _gains(scores, best, rival).gain_pct
    if gains.empty:
        return f"{best} cannot be set against {rival}, as no series has a loss under both."
    median, wins = gains.median(), f"{(gains > 0).sum():,} of {len(gains):,} series"
    if abs(median) < NO_CLEAR_GAIN_PCT or (median < 0 and len(ranked) > 1):
        return f"{best} and {rival} did about equally well: {best} had the lower pinball loss for {wins}."
    if median < 0:
        return f"{rival} did better: the median series' pinball loss was {percent(-median, 1)} higher with {best}."
    return (
        f"{best} did best: its pinball loss was {percent(median, 1)} lower than that of {rival} for the median series, "
        f"and it was lower for {wins}."
    )


def transfer_answers(series: pd.DataFrame, scores: Scores) -> dict[int, list[str]]:
    """Says, by row, whether each method that learns from other meters beat one that uses only the meter's history."""
    rival, answers = FALLBACK if FALLBACK in scores else REFERENCE, dict[int, list[str]]()
    methods = [method for method in scores if method not in _WITHOUT_TRANSFER]
    if not methods:
        untested = "Not tested. No method in this backtest learns from other meters; auto does."
        return {row: [untested] for row in range(len(series))}
    for method in methods:
        gains = _gains(scores, method, rival)
        for row, gain in zip(series_rows(series, gains).tolist(), gains.gain_pct, strict=True):
            answers.setdefault(row, []).append(
                f"{yes_or_no(gain)} In this backtest the pinball loss of {method} was {percent(abs(gain), 1)} "
                f"{'lower' if gain >= 0 else 'higher'} than that of {rival}, which uses only the meter's own history."
            )
    return answers


def _gains(scores: Scores, method: str, rival: str) -> pd.DataFrame:
    """Returns each series' `gain_pct` in pinball loss over the rival. Over `last-week`, that is its skill."""
    if rival == REFERENCE:
        return scores[method][SERIES].assign(gain_pct=scores[method].skill_pct).dropna()
    both = scores[method].merge(scores[rival], on=SERIES, suffixes=("", "_rival")).query("pinball_kwh_rival > 0")
    return both[SERIES].assign(gain_pct=100 * (1 - both.pinball_kwh / both.pinball_kwh_rival))
