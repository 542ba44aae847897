"""What the forecast page and the backtest page say of one series' past forecasts and of the transfer stages."""

from typing import Any

import numpy as np
import pandas as pd

from loadkin.lake.lake import Lake
from loadkin.reports.accuracy import Tally
from loadkin.reports.findings import sentence
from loadkin.reports.grid import packed_steps, records
from loadkin.schemas.serving import ADAPTATIONS, TRANSFER_STEPS
from loadkin.schemas.table import SERIES, series_rows
from loadkin.text import counted, percent

NO_CLEAR_GAIN_PCT = 0.5  # Less than this rounds to nothing.
_STAGES = {
    "starter": ("The pretrained starter model", "with a profile of its own recent days"),
    "tuning": ("Fine-tuning on the portfolio", "with the starter alone"),
    "chronos": ("Chronos", "without it"),
    "adaptation": ("Adaptation to this meter and its donors", "with the portfolio's shared model"),
}
"""What each transfer stage is called, and what its gain is measured against."""


def past_forecasts(tally: Tally, row: int, days: int) -> dict[str, Any] | None:
    """Returns the lines to draw for a series' last scored days, or None if it has none."""
    scored = np.flatnonzero(np.isfinite(tally.drawn["kwh"][row]))
    if not len(scored):
        return None
    grid = tally.grid
    shown = np.arange(tally.drawn["kwh"].shape[1]) > scored[-1] - days * 24 * grid.steps_an_hour
    drawn = {name: np.where(shown, values[row], np.nan) for name, values in tally.drawn.items()}
    lines = {name: packed_steps(grid.start, values, grid.minutes, grid.offsets[row]) for name, values in drawn.items()}
    return lines | {"coverage": tally.coverage(row)}


def scores_by_series(series: pd.DataFrame, scores: pd.DataFrame) -> list[dict[str, Any] | None]:
    shown = scores[["hours", "mae_kwh", "nmae_pct", "skill_pct", "coverage90_pct"]]
    by_row = dict(zip(series_rows(series, scores).tolist(), records(shown), strict=True))
    return [by_row.get(row) for row in range(len(series))]


def read_transfer(lake: Lake, methods: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `transfer_steps` and the `adaptations` of each series, by the `requested_method` that is given for it.

    They are `named` if there are several methods.
    """
    wanted = methods[[*SERIES, "requested_method"]].rename(columns={"requested_method": "method"}).drop_duplicates()
    told = [*SERIES, "method", "donors", "weight", "gain_pct", "held_out_days", "error"]
    stages, adaptations = lake.read(TRANSFER_STEPS).merge(wanted), lake.read(ADAPTATIONS, columns=told).merge(wanted)
    several = len({*stages.method.unique(), *adaptations.method.unique()}) > 1
    return stages.assign(named=several), adaptations.assign(named=several)


def transfer_stories(series: pd.DataFrame, stages: pd.DataFrame, adaptations: pd.DataFrame) -> dict[int, list[str]]:
    """Says, by row, whether each transfer stage helped. A method that has no stages may still adapt."""
    stories: dict[int, list[str]] = {}
    others = adaptations[~adaptations.method.isin(stages.method.unique())]
    for rows, story in ((stages, _stage_story), (others, _story)):
        for row, record in zip(series_rows(series, rows).tolist(), rows.itertuples(), strict=True):
            stories.setdefault(row, []).append((f"{record.method}: " if record.named else "") + story(record))
    return stories


def not_adapted(target_under_days: int) -> list[str]:
    return [
        "It has no adapted model, so there is no gain to measure. A meter gets one if its method adapts, as auto "
        f"does, and it has under {counted(target_under_days, 'day')} of history or is named a target in loadkin.toml."
    ]


def held_out_answers(series: pd.DataFrame, stages: pd.DataFrame) -> dict[int, list[str]]:
    """Says, by row, whether each method's transfer stages together beat a profile of recent days.

    Each stage's gain is over the stage before, so the gains of those that serve compound.
    """
    answers: dict[int, list[str]] = {}
    serving = stages[stages.share > 0]
    losses = (1 - serving.gain_pct / 100).groupby([series_rows(series, serving), serving.method])
    is_measured = serving.gain_pct.notna().groupby([series_rows(series, serving), serving.method]).first()
    for (row, method), loss in losses.prod().where(is_measured).items():
        gain = 100 * (1 - loss)
        answer = "Not measured. That takes a few held-out days, and is done only for a large portfolio's first meters."
        if pd.notna(gain):
            answer = (
                f"{yes_or_no(gain)} On held-out days, the transfer stages below gave a pinball loss "
                f"{percent(abs(gain), 1)} {'lower' if gain >= 0 else 'higher'} than a profile of its own recent days."
            )
        answers.setdefault(row, []).append(f"{method}: " * bool(stages.named.iloc[0]) + answer)
    return answers


def yes_or_no(gain_pct: float) -> str:
    return "It made no clear difference." if abs(gain_pct) < NO_CLEAR_GAIN_PCT else "Yes." if gain_pct > 0 else "No."


def _stage_story(stage: Any) -> str:
    title, against = _STAGES[stage.step]
    words = [
        f"{title} "
        + (
            "is not used."
            if not stage.share
            else "serves."
            if stage.share == 1
            else f"serves, with a share of {percent(100 * stage.share)}."
        )
    ]
    if pd.notna(stage.gain_pct):
        loss = f"{percent(abs(stage.gain_pct), 1)} {'lower' if stage.gain_pct >= 0 else 'higher'} than {against}"
        words.append(f"On {counted(int(stage.held_out_days), 'held-out day')}, this meter's loss with it was {loss}.")
    return " ".join([*words, sentence(stage.note)] if pd.notna(stage.note) else words)


def _story(adaptation: Any) -> str:
    if pd.notna(adaptation.error) and adaptation.error:
        return f"No model could be adapted to it. {sentence(adaptation.error)}"
    donors = 0 if adaptation.donors is None else len(adaptation.donors)
    learnt = f"The model adapted from its own readings{' and ' + counted(donors, 'donor') if donors else ''}"
    share = "" if pd.isna(adaptation.weight) else f" It makes up {percent(100 * adaptation.weight)} of the forecast."
    gain = adaptation.gain_pct
    if pd.isna(gain):
        return f"Not measured. {learnt} has not been set against a shared model on days that it had not seen.{share}"
    held_out = f"on {counted(int(adaptation.held_out_days), 'day')} that it had not seen"
    if abs(gain) < NO_CLEAR_GAIN_PCT:
        return f"It made no clear difference. {learnt} did as well as the portfolio's shared model, {held_out}.{share}"
    answer, way = (f"Yes, by {percent(gain, 1)}.", "lower") if gain > 0 else ("No.", "higher")
    loss = f"a pinball loss {percent(abs(gain), 1)} {way} than the portfolio's shared model"
    return f"{answer} {learnt} had {loss}, {held_out}.{share}"
