"""The names and widths of the features that each layer reads, in order. A model file lists them.

Add a feature at the end of its layer's layout: `checkpoints` can then give older networks weights of zero for it.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from loadkin.features.drivers import DRIVERS
from loadkin.methods.auto.architecture import Architecture
from loadkin.quantiles import LEVELS

Layout = dict[str, int]
Features = dict[str, Tensor]

OWN_HEADS, DONOR_HEADS, MEMORY_HEADS = 4, 2, 3


def _single(*names: str) -> Layout:
    return dict.fromkeys(names, 1)


def ahead(named: Mapping[str, Tensor]) -> Features:
    """Renames features of the day to forecast, to stand beside the same features of a past day."""
    return {f"{name}_ahead": values for name, values in named.items()}


WEEK = {"weekday": 7} | _single("holiday", "day_off", "after_a_day_off", "before_a_day_off")
DATE = _single("partial_closure", "year_end")
_WEEK_AHEAD, _DATE_AHEAD = ({f"{name}_ahead": width for name, width in layout.items()} for layout in (WEEK, DATE))
LIKENESS = _single("same_kind", "same_weekday", "log_age", "closed_alike")
OVERVIEW = _single("level", "spread", "weeks_seen", "nearest_donor_distance", "donor_coverage")
CONTEXT = {
    **_DATE_AHEAD,
    "donors_at_the_site": 2,
    "mean_day_distances": 5,
    "last_week_day_distances": 5,
    "newest_day_distances": 2 * 5,
    "recent_volatility": 2,
    "cycle_strength": 1,
    **_single("expected_closure", "listed_closure", "closure_doubt"),
    "closure_evidence": 4,
    "closure_evidence_weights": 4,
    **_single("weather_is_forecast", "sensitivity_days"),
    "agreement_with_last_year": 2,
    "memory_coverage": 3,
    "earlier_schedule_changes": 4,
    "donors_schedule_changes": 2,
}
DAY_LOAD = {
    "load": 24,
    "donor_quarters": 2 * 4,
    **_single("coverage", "donor_coverage", "donor_misfit", "size"),
    "day_distances": 5,
}
DAY_SETTING = {
    **WEEK,
    **_WEEK_AHEAD,
    "weather": len(DRIVERS),
    "weather_change": len(DRIVERS),
    **_single("same_kind", "same_weekday", "log_age", "kind_of_the_newest", "log_age_in_the_window", "age"),
    **_single("weather_distance", "weather_known", "closed_alike"),
    **DATE,
    **_DATE_AHEAD,
    **_single("closure", "closure_change"),
}
PROFILES_BY_DAY = {
    **dict.fromkeys(("base_profile", "latest_profile", "spread_profile", "donor_profile"), 24),
    **dict.fromkeys(
        ("mean_weather", "mean_weather_change", "donor_weather_change", "last_weather_change"), len(DRIVERS)
    ),
    "recent_sensitivities": 2 * len(DRIVERS),
    "latest_departures": 3 * OWN_HEADS,
    "latest_misfits": OWN_HEADS,
}
RETRIEVED_DAY = {
    **_single("log_age", "same_weekday", "same_kind", "same_name", "closure", "closure_ahead", "level_ratio"),
    **_single("usual_misfit", "latest_misfit", "latest_departure_misfit", "departure_size", "disagreement"),
    "departure_quarters": 4,
    "weather_change": len(DRIVERS),
    **_single("weather_distance", "activity", "usual_activity", "schedule_change"),
}
DONOR_OFFSETS = ("shape", "load", "latest", "weather", "last_year", "last_holiday")
DONOR = {
    **_single("distance", "distance_beyond_the_nearest", "correlation", "daily_correlation", "swing", "size_ratio"),
    **_single("at_the_site", "coverage", "has_sensitivity", "has_last_year", "has_last_holiday", "misfit"),
    "offset_means": len(DONOR_OFFSETS),
    "offset_sizes": len(DONOR_OFFSETS),
}

# An offset leads from the base profile to where some evidence would put the load. The network gates each, by hour.
PROFILE_OFFSETS = {
    "donor_weather_effects": 2,
    "other_profiles": OWN_HEADS - 1,
    **_single("latest_departure", "latest_surprise"),
    "newest_departures": 3,
    "near_donor_shape": DONOR_HEADS,
    "wide_donor_shape": DONOR_HEADS,
    **_single("near_donor_load", "near_donor_latest", "wide_donor_latest"),
    "weather_change_by_level": len(DRIVERS),
    "recent_weather_effects": 2,
}
RECENT_OFFSETS = {
    **_single("newest", "cycle"),
    "last_week": 3,
    "days_before_the_latest": 2,
    **_single("adjacent_hours", "adjacent_departures", "latest_weather_effect", "swing"),
}
HISTORY_OFFSETS = {
    **_single("own_weather_effect", "own_latest_weather_effect", "usual", "closing", "closed", "covariate_change"),
    **dict.fromkeys(("retrieved_load", "retrieved_departure", "retrieved_change", "retrieved_weather"), MEMORY_HEADS),
    **{f"donor_{name}": DONOR_HEADS for name in DONOR_OFFSETS},
    "both_years": 2,
    **_single("last_years_schedule", "last_year_with_donors", "most_donors_last_year"),
}
PROFILES_BY_HOUR = {
    "weather": len(DRIVERS),
    "base": 1,
    "spreads": 2,
    **_single("adjacent_spread", "hour_before", "hour_after", "height", "hour_coverage"),
    "sides": 2,
    "climatology": 5,
    "climatology_widths": 2,
    **_single("log_lead", "nearness", "weather_known"),
}
RECENT_BY_HOUR = {"daily_changes": 2, "last_week_widths": 2, "absolute_level": 1}
HISTORY_BY_HOUR = {
    **_single("closure_range", "covariate_effect", "covariate_change_size", "retrieved_surprise"),
    "retrieved_spreads": MEMORY_HEADS,
    "donor_spreads": len(DONOR_OFFSETS),
    "schedule_changes": 4,
}
# Where a day may go either of two ways, the distance between them. The network shares it out among the quantile gaps.
SCENARIO_SPREADS = _single("open_or_shut", "as_lately_or_as_last_year")
OUTPUTS = {
    "profile_gates": sum(PROFILE_OFFSETS.values()),
    "shift": 1,
    "quantile_gaps": len(LEVELS) - 1,
    "climatology_weight": 1,
    "recent_gates": sum(RECENT_OFFSETS.values()),
    "persistence_weight": 1,
    "skew": 1,
    "history_gates": sum(HISTORY_OFFSETS.values()),
    "doubt_gaps": len(SCENARIO_SPREADS) * (len(LEVELS) - 1),
}
BASELINES = {
    "base": 1,
    "profile_offsets": OUTPUTS["profile_gates"],
    "recent_offsets": OUTPUTS["recent_gates"],
    "history_offsets": OUTPUTS["history_gates"],
    "scenario_spreads": len(SCENARIO_SPREADS),
    "climatology": len(LEVELS),
    "newest": 1,
}


def layouts_of(architecture: Architecture) -> dict[str, Layout]:
    """By the name of the layer. That of `head` is of what it writes."""
    token, small_token = architecture.token, architecture.small_token
    hourly = PROFILE_OFFSETS | PROFILES_BY_HOUR | {"shapes": architecture.shapes} | RECENT_OFFSETS | RECENT_BY_HOUR
    attended = {"attended_days": 2 * token, "newest_day": token}
    return {
        "day_load": DAY_LOAD,
        "day_setting.0": DAY_SETTING,
        "day_query": OVERVIEW | {"newest_day": token, "mean_day": token} | CONTEXT,
        "attention_bias": LIKENESS,
        "summary.1": attended | PROFILES_BY_DAY | OVERVIEW | _WEEK_AHEAD | CONTEXT,
        "memory.token": RETRIEVED_DAY,
        "donors.token": DONOR,
        "to_all_hours": {
            "summary": architecture.summary,
            "attended_memory": MEMORY_HEADS * small_token,
            "attended_donors": DONOR_HEADS * small_token,
        },
        "hour_input": hourly | HISTORY_OFFSETS | HISTORY_BY_HOUR,
        "head": OUTPUTS,
    }


def width_of(layout: Layout) -> int:
    return sum(layout.values())


def join(layout: Layout, features: Mapping[str, Tensor], dim: int = -1) -> Tensor:
    """Lays the named features side by side. One of width 1 may lack that dimension."""
    dimensions = max(features[name].ndim for name in layout)
    parts = [part if part.ndim == dimensions else part.unsqueeze(dim) for part in map(features.__getitem__, layout)]
    for (name, width), part in zip(layout.items(), parts, strict=True):
        if part.shape[dim] != width:
            raise ValueError(f"the feature {name} is {part.shape[dim]} wide, and its layout says {width}")
    return torch.cat(parts, dim=dim)


def split(layout: Layout, joined: Tensor) -> Features:
    return dict(zip(layout, joined.split(list(layout.values()), dim=-1), strict=True))
