"""What the hyperparameter search found, and how it reaches the next training."""

import logging
from dataclasses import replace
from datetime import datetime
from typing import Any

from pydantic import BaseModel, ValidationError

from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.tuning import TUNING_TRIALS
from loadkin.settings import Settings
from loadkin.settings.overrides import section_name, with_values

log = logging.getLogger(__name__)


class Tuned(BaseModel, frozen=True):
    """The outcome of one search. It is kept in the manifest of `tuning_trials`, so it commits with the trials."""

    key: str
    """The key of its part of the table."""
    method: str
    held_out_until: datetime
    data_end: datetime
    values: dict[str, Any]
    """Empty if nothing clearly beat the untuned settings."""
    trials: int
    untuned_loss_pct: float
    best_loss_pct: float
    no_effect: bool = False
    """Every trial gave the same loss."""
    note: str | None = None
    """Why the untuned trial's fine-tuning was not used."""

    def to_text(self) -> str:
        gain = 100 * (1 - self.best_loss_pct / self.untuned_loss_pct) if self.untuned_loss_pct else 0
        lines = [
            f"{self.method}: {self.trials} trials, scored on the week before {self.held_out_until:%Y-%m-%d %H:%M} UTC.",
            f"Pinball loss as a share of load: {self.untuned_loss_pct:.3f}% untuned, {self.best_loss_pct:.3f}% at best "
            f"({gain:.1f}% less).",
        ]
        if self.no_effect:
            why = f" Fine-tuning was not used, because {self.note}." if self.note else ""
            lines[1] = f"Every trial gave the same loss, so these hyperparameters made no difference on this lake.{why}"
            return "\n".join([*lines, "The next training uses the untuned settings. Search again with more history."])
        if not self.values:
            return "\n".join([*lines, "No trial was clearly better, so the next training uses the untuned settings."])
        lines += [
            "The next training uses these, as if they stood in loadkin.toml:",
            "",
            f"[methods.{section_name(self.method)}]",
        ]
        return "\n".join(lines + [f"{name} = {value}" for name, value in self.values.items()])


def stored_results(lake: Lake) -> list[Tuned]:
    """Returns the results in the order in which they were found."""
    return [Tuned.model_validate(result) for result in lake.manifest(TUNING_TRIALS).metadata.get("results", [])]


def tuned_run(run: Run) -> Run:
    """The run as the stages that train and forecast should see it. Call it after ingest."""
    settings = tuned_settings(run.lake, run.settings, run.issue_time)
    return run if settings == run.settings else replace(run, settings=settings)


def tuned_settings(lake: Lake, settings: Settings, issue_time: datetime) -> Settings:
    """Lays each method's newest result that saw nothing after `issue_time` under what the user has set."""
    usable = [result for result in stored_results(lake) if result.data_end <= issue_time]
    newest = {result.method: result for result in sorted(usable, key=lambda result: result.data_end)}
    for method, result in newest.items():
        try:
            settings = with_values(settings, method, result.values)
        except ValidationError:
            log.warning(
                "The searched hyperparameters of %s no longer fit and are not used. Run `loadkin tune` again.", method
            )
    return settings
