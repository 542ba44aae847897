"""What is expected of the readings, the weather and each series, and what follows when it is not met."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from loadkin.quality.gaps import COMPLETE_PCT, LONG_GAP_HOURS
from loadkin.quality.weather import PLAUSIBLE
from loadkin.quality.weather_ahead import MOST_CHANGE_C
from loadkin.settings.quality import QualitySettings
from loadkin.times import LATE_AFTER_DAYS, MIN_HISTORY_HOURS, STALE_AFTER_DAYS

VERDICTS = ("fine", "warning", "not_fit_to_donate", "not_forecastable")
"""The verdicts, from best to worst."""

_WEATHER_COMPLETE_PCT = 80  # Below this, too many of a model's windows lack temperature.
_HORIZON_COVERED_PCT = 90

UNIT_REMEDY = (
    'Give corrected readings, or set unit = "Wh" (or "MWh") for the files that are in it. '
    "If the level shift is real, list the meter in quality.real_steps."
)

CHANGE_REMEDY = (
    "If the readings are wrong, drop in corrected ones, or exclude the period in a calendar. If the change is real, "
    "list it in a calendar as an event, or list the meter in quality.real_steps, and it is followed at once."
)
FALSE_READINGS_REMEDY = "Drop the true readings into the inbox. If the site was shut, list that in a calendar."
HORIZON_WEATHER = ("weather_covers_horizon", "weather_forecast_plausible")
"""The expectations of the weather ahead. A forecast that fails one may be far out."""

Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Expected:
    suite: str
    name: str
    description: str
    failure: str
    """What is wrong where it is not met."""
    remedy: str
    frame: str
    """The table that it is checked on: `readings`, `weather`, `sites` or `profiles`."""
    bounds: Callable[[QualitySettings], Bounds]
    """The least and the most that each column may hold. A null passes."""
    verdict: str = "fine"
    """The best that a series which fails it can get."""
    reason: str = ""
    """What is said of such a series, filled in from its profile."""
    warns: bool = False
    """Whether the forecast of such a series may be far out, so that a run says so."""
    ages_with: tuple[str, ...] = ()
    """The kinds of fault that it counts until they are old, so that its reason can say until when."""


EXPECTED = (
    Expected(
        "readings",
        "readings_in_range",
        "Every reading is of a size that a meter can give.",
        "Some readings are too large to be real.",
        "Look for a wrong unit or a mark for missing values in the file, or raise quality.max_kwh.",
        "readings",
        lambda settings: {"kwh": (-settings.max_kwh, settings.max_kwh)},
        "warning",
        "It has readings too large to be real.",
    ),
    Expected(
        "readings",
        "export_not_negative",
        "Export is given as a positive amount.",
        "Some export readings are negative.",
        "Check the sign of the file's export column: load is import less export.",
        "readings",
        lambda _: {"export_kwh": (0, None)},
        "warning",
        "It has negative export readings, which add to its load.",
        warns=True,
    ),
    Expected(
        "weather",
        "weather_in_range",
        "Weather lies within what stations record. Other values are dropped.",
        "Some weather values lie beyond what stations record, and were dropped.",
        "Check the file's units, and its mark for missing values.",
        "weather",
        lambda _: PLAUSIBLE,
    ),
    Expected(
        "weather",
        "weather_complete",
        f"Each site in use has a temperature for {_WEATHER_COMPLETE_PCT}% of recent hours.",
        f"The temperature is missing for over {100 - _WEATHER_COMPLETE_PCT}% of recent hours.",
        "Add the missing weather, or give its meters another site in the register.",
        "sites",
        lambda _: {"temperature_pct": (_WEATHER_COMPLETE_PCT, None)},
    ),
    Expected(
        "weather",
        "weather_covers_horizon",
        "A site that has a temperature for the last days has one for nearly all the hours to forecast.",
        "The temperature is missing for some or all of the hours to forecast, so those are forecast without it.",
        "Give a weather forecast that reaches the end of the horizon, or shorten the horizon.",
        "sites",
        lambda _: {"horizon_pct": (_HORIZON_COVERED_PCT, None)},
    ),
    Expected(
        "weather",
        "weather_forecast_plausible",
        f"The mean temperature ahead is within {MOST_CHANGE_C} °C of that of the last three days.",
        f"The mean temperature ahead is over {MOST_CHANGE_C} °C from that of the last three days. "
        "If it is warmer, it is taken for °F, and those hours are forecast without weather.",
        "Check that the weather forecast is in °C and not °F, and that it is for this site.",
        "sites",
        lambda _: {"change_ahead_c": (-MOST_CHANGE_C, MOST_CHANGE_C)},
    ),
    Expected(
        "profile",
        "not_stale",
        f"The readings ended no more than {STALE_AFTER_DAYS} days ago.",
        f"The readings ended over {STALE_AFTER_DAYS} days ago.",
        "Drop its newer readings into the inbox, or retire the meter in loadkin.toml.",
        "profiles",
        lambda _: {"lag_days": (None, STALE_AFTER_DAYS)},
        "not_forecastable",
        "It is stale: it has no usable readings in the last {lag_days:.0f} days.",
    ),
    Expected(
        "profile",
        "enough_history",
        "There is a day of recent readings.",
        "There is less than a day of recent readings.",
        "Wait for more readings: the meter is forecast as soon as it has a day of them.",
        "profiles",
        lambda _: {"usable_hours": (MIN_HISTORY_HOURS, None)},
        "not_forecastable",
        "It has {usable_hours:.0f} recent hours of readings, and a forecast needs a day of them.",
    ),
    Expected(
        "profile",
        "one_unit",
        "The readings keep to one unit.",
        "The level of the readings shifts a thousandfold, as between kWh and Wh.",
        UNIT_REMEDY,
        "profiles",
        lambda _: {"unit_steps": (None, 0)},
        "not_fit_to_donate",
        "{unit_steps_text} " + UNIT_REMEDY,
        warns=True,
        ages_with=("unit step",),
    ),
    Expected(
        "profile",
        "mostly_sound",
        "Most recent hours are measured, and neither stuck nor a spike.",
        "Too many recent hours are missing or faulty for a donor.",
        "Mend its gaps and stuck stretches. It donates again by itself once they are old.",
        "profiles",
        lambda settings: {"sound_pct": (settings.donor_sound_pct, None)},
        "not_fit_to_donate",
        "Only {sound_pct:.0f}% of its recent hours are valid, which is too few for a donor.",
        ages_with=("gap", "filled", "stuck", "false"),
    ),
    Expected(
        "profile",
        "no_unusual_zeros",
        "The load has not lately been exactly zero for a day or more, unless that is usual for the meter.",
        "The load has been exactly zero for a day or more, which is not usual for the meter.",
        "Check the meter and its logger, and drop in corrected readings. If the site was shut, nothing is needed.",
        "profiles",
        lambda _: {"last_zero_hours": (None, 0)},
        "warning",
        "It read exactly zero for {last_zero_hours:.0f} hours up to {zeros_end_text}, which is not usual for it. "
        "The meter may be dead, the site shut, or the zeros may stand for readings that have not come yet.",
        warns=True,
        ages_with=("zero",),
    ),
    Expected(
        "profile",
        "has_load",
        "The meter has read something other than zero.",
        "The meter has only ever read zero.",
        "Check that the meter is connected, or retire it in loadkin.toml.",
        "profiles",
        lambda _: {"only_zeros": (None, 0)},
        "warning",
        "It has only ever read zero.",
    ),
    Expected(
        "profile",
        "no_false_readings",
        "The last days have no placeholder zeros, markers for missing values, lumps or copied days.",
        "Some readings of the last days cannot be load, and are not used.",
        FALSE_READINGS_REMEDY,
        "profiles",
        lambda _: {"false_warnings": (None, 0)},
        "warning",
        "{false_text}",
        warns=True,
    ),
    Expected(
        "profile",
        "no_level_shift",
        "The load is near the level that its history, the weather and the calendar lead one to expect.",
        "The load is far from its expected level.",
        CHANGE_REMEDY,
        "profiles",
        lambda _: {"level_warnings": (None, 0)},
        "warning",
        "{level_text}",
        warns=True,
    ),
    Expected(
        "profile",
        "usual_pattern",
        "The load follows its usual daily pattern.",
        "The load has left its usual daily pattern.",
        CHANGE_REMEDY,
        "profiles",
        lambda _: {"pattern_warnings": (None, 0)},
        "warning",
        "{pattern_text}",
        warns=True,
    ),
    Expected(
        "profile",
        "up_to_date",
        f"The readings ended no more than {LATE_AFTER_DAYS} days ago.",
        f"The readings are over {LATE_AFTER_DAYS} days late.",
        "Drop its newer readings into the inbox. Until then it is forecast across the lag.",
        "profiles",
        lambda _: {"late_days": (None, LATE_AFTER_DAYS)},
        "warning",
        "Its readings are late, by up to {late_days:.0f} days.",
    ),
    Expected(
        "profile",
        "complete",
        f"{COMPLETE_PCT}% of recent hours have a reading, or of those of the last week.",
        f"Over {100 - COMPLETE_PCT}% of recent hours have no reading, in the last week too.",
        "Drop a file with the missing readings into the inbox.",
        "profiles",
        lambda _: {"incomplete_warnings": (None, 0)},
        "warning",
        "{incomplete_text}",
    ),
    Expected(
        "profile",
        "no_long_gap",
        f"No gap that reaches into the last week is longer than {LONG_GAP_HOURS} hours.",
        f"A gap of over {LONG_GAP_HOURS} hours reaches into the last week.",
        "Drop a file with the missing readings into the inbox.",
        "profiles",
        lambda _: {"gap_warnings": (None, 0)},
        "warning",
        "{gap_text}",
    ),
    Expected(
        "profile",
        "no_duplicates",
        "No recent reading is given more than once in one file. A later file may correct an earlier one.",
        "Some recent readings are given more than once in one file.",
        "Check that two meters do not share an id, and drop in a file that has each reading once.",
        "profiles",
        lambda _: {"repeats": (None, 0)},
        "warning",
        "Readings given more than once: {repeats:.0f}. Each counts once.",
    ),
    Expected(
        "profile",
        "not_stuck",
        "The load of the last two days has not been stuck, unless that is usual for the meter.",
        "The load is stuck, or was until lately.",
        "Check the meter and its logger. If this load is truly flat, raise quality.stuck_hours.",
        "profiles",
        lambda _: {"stuck_warnings": (None, 0)},
        "warning",
        "{stuck_text}",
        warns=True,
    ),
    Expected(
        "profile",
        "no_spikes",
        "No recent hour lies far beyond the meter's peaks.",
        "Some recent hours lie far beyond the meter's peaks.",
        "Drop a corrected reading into the inbox. If the peak is real, raise quality.spike_factor.",
        "profiles",
        lambda _: {"spikes": (None, 0)},
        "warning",
        "Hours left out as spikes: {spikes:.0f}.",
        warns=True,
        ages_with=("spike",),
    ),
)
