"""Settings of cleaning, verdicts and donors."""

from pydantic import Field

from loadkin.settings.section import Section


class QualitySettings(Section):
    fill_hours: int = Field(default=3, ge=0, le=24)
    """A gap in load of at most this many hours is filled by a straight line."""
    spike_factor: float = Field(default=10.0, gt=1)
    """An hour this many times above the meter's recent peaks is left out."""
    stuck_hours: int = Field(default=24, ge=3, le=168)
    """Load that stays flat, and not at zero, for this many hours is flagged as stuck."""
    zero_hours: int = Field(default=48, ge=24)
    """Zeros that are not usual for a meter are left out of forecasts for this many hours, then taken for a shutdown."""
    real_steps: tuple[str, ...] = ()
    """The meters whose changes are real. They are followed at once, and never taken for a change of unit."""
    max_kwh: float = Field(default=2e9, gt=0, le=1e15)
    """More than this in an hour, either way, is not plausible and is left out. The default admits a national grid."""
    window_days: int = Field(default=28, ge=15, le=366)
    """Verdicts rest on this many days before the issue time."""
    donor_sound_pct: float = Field(default=70.0, ge=0, le=100)
    """A series is fit to donate if this share of its recent hours is measured, and neither stuck nor a spike."""


class DonorSettings(Section):
    count: int = Field(default=16, ge=1, le=256)
    """The most donors that a series gets."""
    established_days: int = Field(default=56, ge=0)
    """History that a donor needs. Where no meter has as much, younger ones donate."""
    max_shift_hours: int = Field(default=2, ge=0, le=12)
    """How far a donor's load may be moved in time to match."""
    match_on: tuple[str, ...] = ()
    """Columns of the register, such as `["kind"]`. Donors that share a series' values in them come first."""
