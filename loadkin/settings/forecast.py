"""Settings of forecasting and of the life of models."""

from importlib import metadata
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, FiniteFloat, field_validator

from loadkin.quantiles import LEVELS, rounded_level
from loadkin.settings.section import Section, suggest
from loadkin.times import FURTHER_AHEAD, MAX_HORIZON_HOURS, MAX_MONTHS

METHOD_NAMES = (
    "auto",
    "chronos",
    "ensemble",
    "last-week",
    "profile",
    "lightgbm",
    "fusion-adversarial",
    "tcn-bigru",
    "multi-energy-mmd",
    "quantile-seq2seq",
    "kshape-datn",
)
"""The built-in methods. Each is the `METHOD` of the module of that name in `loadkin.methods` or its `papers`."""
METHOD_GROUP = "loadkin.methods"
"""The entry-point group through which another package adds one."""


def check_method_name(name: str) -> str:
    if name not in METHOD_NAMES and name not in (added := metadata.entry_points(group=METHOD_GROUP).names):
        raise ValueError(f'There is no method "{name}". {suggest(name, [*METHOD_NAMES, *sorted(added)])}')
    return name


MethodName = Annotated[str, AfterValidator(check_method_name)]


def _further_levels(levels: tuple[float, ...]) -> tuple[float, ...]:
    for level in levels:
        if not 0.01 <= level <= 0.99:
            raise ValueError(f"{level:g} is not a level from 0.01 to 0.99. Write the 99% quantile as 0.99.")
    return tuple(sorted({rounded_level(level) for level in levels} - set(LEVELS)))


class ForecastSettings(Section):
    method: MethodName = "auto"
    """The method of every meter that names none of its own: a [built-in one](methods.md), or a package's."""
    horizon_hours: int = Field(default=48, ge=1, le=MAX_HORIZON_HOURS)
    """Hours forecast from the issue time."""
    step_minutes: Literal[15, 30, 60] = 60
    """The length of a forecast interval. A meter whose readings are coarser has its hours split evenly."""
    quantiles: Annotated[tuple[float, ...], AfterValidator(_further_levels)] = ()
    """Further quantiles, from 0.01 to 0.99. For example, `[0.01, 0.975]` adds the columns `q01` and `q975`."""
    covariates: tuple[str, ...] = ()
    """The names of numeric columns that are known ahead, such as a price or a plan. See [covariates](covariates.md)."""
    group_by: tuple[str, ...] = ()
    """Columns of the register. Each of their values gets a total, beside that of the whole portfolio."""
    group_limits_kw: dict[str, dict[str, FiniteFloat]] = Field(default_factory=dict)
    """Limits of groups, by column and value: `{ transformer = { T1 = 400 }, all = { all = 2500 } }`."""

    @field_validator("horizon_hours", mode="before")
    @classmethod
    def _point_to_the_long_term(cls, hours: object) -> object:
        if isinstance(hours, int) and hours > MAX_HORIZON_HOURS:
            raise ValueError(FURTHER_AHEAD)
        return hours


class LongTermSettings(Section):
    months: int | None = Field(default=None, ge=1, le=MAX_MONTHS)
    """Turns on the weekly long-term forecast, for so many calendar months from the next one."""


class MeterSettings(Section):
    method: MethodName | None = None
    """The method for this meter, in place of that under `[forecast]`."""
    target: bool = False
    """Adapt a model to it however long its history."""
    retired: bool = False
    """Keep its readings, but neither forecast it nor let it donate."""


class TrainingSettings(Section):
    target_under_days: int = Field(default=365, ge=0)
    """A series with less history than this is a target, which gets an adapted model."""
    history_days: int = Field(default=730, ge=14)
    """Models learn from the readings of this many days before the issue time."""
    gate_tolerance_pct: float = Field(default=10, ge=0)
    """In the promotion check, by how much a retrained model may lose to the serving one and still replace it."""
    drift_ratio: float = Field(default=2.5, gt=1)
    """A series drifts when the error of its last two days is this many times its usual error."""
    keep_versions: int = Field(default=5, ge=1)
    """Shared models of each method that are kept to roll back to, the serving one included."""
