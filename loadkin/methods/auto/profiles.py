"""What attention makes of a window: daily profiles, and the offsets that may correct them.

An offset leads from the base profile to where some evidence would put the load. `layouts` has their order.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from loadkin.methods.auto.architecture import CLIP
from loadkin.methods.auto.calendars import LAST_YEAR, YEAR_BEFORE
from loadkin.methods.auto.layouts import DONOR_OFFSETS, Features
from loadkin.methods.auto.statistics import latest_of
from loadkin.methods.auto.windows import Windows
from loadkin.quantiles import MEDIAN

_LARGEST_WEATHER_EFFECT = 6.0
_UNKNOWN_DAY_UNCERTAINTY = 0.65  # That of a chance of closure between 12 and 88%, which no meter's past has confirmed.
_SHOWS_BY_HOUR = 10  # Readings up to this clock hour of the day itself show whether a meter is open.


@dataclass(frozen=True)
class Profiles:
    base: Tensor
    """[B, 1, 24] where the median starts from."""
    weather_change: Tensor
    """[B, drivers, 24] from the days that make the base to the day to forecast."""
    hourly: Features
    """[B, ..., 24]"""
    daily: Features
    """[B, ...]"""


def recent_profiles(w: Windows, own_weights: Tensor, donor_weights: Tensor) -> Profiles:
    """The weights of the recent days are [B, heads, C]. The first head of each gives what the rest is measured from."""
    statistics, blends = w.statistics, w.donors.blends
    cover = own_weights @ w.seen + 1e-4
    profiles = own_weights @ w.load / cover  # [B, heads, 24]
    base, broad = profiles[:, :1], profiles[:, 1:2]
    near, wide = blends.load.unbind(1)
    pooled = own_weights[:, :2] @ torch.cat([w.load.square(), statistics.side, statistics.change], dim=-1)
    squares, sides, changes = (pooled.unflatten(-1, (3, 24)) / cover[:, :2, None]).unbind(2)
    spreads = ((squares - profiles[:, :2].square()).clamp(min=0) + 1e-3).sqrt()
    departure = statistics.latest - profiles
    # How far the newest hour, the newest few and the newest day lay from each profile.
    recency = ((w.lead % 24)[..., None] * w.lead.new_tensor([3.0, 0.4, 0.0])).softmax(1)
    departures = departure @ recency  # [B, heads, 3]

    # Donors tell how the day to forecast differs from the days that the series happens to have.
    donor_cover = donor_weights @ blends.seen + 1e-4
    near_ahead, wide_ahead = (donor_weights @ blend / donor_cover for blend in (near, wide))
    near_then, wide_then = (own_weights[:, :1] @ (blend * w.seen) / cover[:, :1] for blend in (near, wide))

    # How the weather differs from that of the days attended to.
    bases = torch.cat([own_weights[:, :1], donor_weights[:, :1]], dim=1)
    then, donors_then = (bases @ w.drivers.flatten(2)).unflatten(-1, (-1, 24)).unbind(1)
    ahead, last_day = w.drivers_ahead, w.drivers[:, -1]  # [B, drivers, 24]
    weather_change = ahead - then
    lately = torch.lerp(w.drivers[:, -2], last_day, w.seen[:, -1:]) - then
    surprise = departure[:, :1] - _weather_effect(blends.sensitivity[:, :1], lately)

    level = (w.centre.abs() / w.scale).clamp(max=12) / 4  # An effect in proportion to load is multiplied by it.
    newest_departures = torch.cat([departures[:, :1, :1], (surprise @ recency)[..., ::2]], dim=-1)
    climatology, lead, swing = statistics.climatology, w.lead.clamp(min=0), base - broad.amin(-1, keepdim=True)
    hourly = {
        "donor_weather_effects": _weather_effect(blends.sensitivity, weather_change),
        "other_profiles": profiles[:, 1:] - base,
        "latest_departure": departure[:, :1],
        "latest_surprise": surprise,
        "newest_departures": newest_departures.mT.expand(-1, -1, 24),
        "near_donor_shape": near_ahead - near_then,
        "wide_donor_shape": wide_ahead - wide_then,
        "near_donor_load": near_ahead[:, :1] - base,
        "near_donor_latest": latest_of(near, w.seen) - near_then,
        "wide_donor_latest": latest_of(wide, w.seen) - wide_then,
        "weather_change_by_level": weather_change * level[:, None, None],
        "recent_weather_effects": statistics.slopes @ weather_change,
        "own_weather_effect": _weather_effect(w.sensitivity[:, None], weather_change),
        "own_latest_weather_effect": _weather_effect(w.sensitivity[:, None], lately),
        "newest": statistics.newest - base,
        "cycle": statistics.cycle,
        "last_week": statistics.last_week - base,
        "days_before_the_latest": (w.load[:, -3:-1] - base) * w.seen[:, -3:-1],
        "adjacent_hours": _adjacent_sum(base) / 2 - base,
        "adjacent_departures": _adjacent_sum(departure[:, :1]) / 2,
        "latest_weather_effect": statistics.slopes[:, :1] @ lately,
        "swing": swing,
        "weather": ahead,
        "base": base,
        "spreads": spreads.log() / 2,
        "adjacent_spread": _adjacent_sum(spreads[:, 1:]).log() / 2,
        "hour_before": broad.roll(1, -1) - base,
        "hour_after": broad.roll(-1, -1) - base,
        "height": swing,
        "hour_coverage": cover[:, :1],
        "sides": sides,
        "climatology": climatology[:, [0, 2, MEDIAN, 4, -1]] - base,
        "climatology_widths": (climatology[:, [MEDIAN, -1]] - climatology[:, [1, MEDIAN]] + 0.02).log() / 2,
        "log_lead": (lead + 1).log() / 2,
        "nearness": (-lead / 3).exp(),
        "weather_known": w.weather_known[:, -1],
        "daily_changes": (changes + 0.01).log() / 2,
        "last_week_widths": (statistics.last_week.diff(dim=1) + 0.01).log() / 2,
        "absolute_level": torch.asinh(base + (w.centre / w.scale)[:, None, None]) / 2,
    }
    daily = {
        "base_profile": base[:, 0],
        "latest_profile": statistics.latest[:, 0],
        "spread_profile": spreads[:, 1],
        "donor_profile": near_ahead[:, 0],
        "mean_weather": ahead.mean(-1),
        "mean_weather_change": weather_change.mean(-1),
        "donor_weather_change": (ahead - donors_then).mean(-1),
        "last_weather_change": (ahead - last_day).mean(-1),
        "recent_sensitivities": statistics.slopes.flatten(1),
        "latest_departures": departures.flatten(1),
        "latest_misfits": departure.abs().mean(-1),
    }
    return Profiles(
        base, weather_change, hourly | _closure_offsets(w) | _yearly_offsets(w) | _covariate_offsets(w), daily
    )


def memory_offsets(w: Windows, base: Tensor, weights: Tensor) -> Features:
    """[B, ..., 24] from the weights of the retrieved days, [B, heads, M], which are all 0 where there are none."""
    memory = w.memory
    values = [memory.load, memory.departure, memory.change, memory.weather_effect, memory.departure.square()]
    load, departure, change, weather_effect, squares = (weights @ torch.cat(values, dim=-1)).split(24, dim=-1)
    any_day = memory.present.any(-1)[:, None, None]
    to_usual, to_latest = (memory.usual - base) * any_day, (memory.latest - base) * any_day
    to_retrieved = to_usual + departure
    return {
        "usual": to_usual,
        "retrieved_load": load - base * any_day,
        "retrieved_departure": to_retrieved,
        "retrieved_change": to_latest + change,
        "retrieved_weather": weather_effect,
        "retrieved_surprise": (to_retrieved[:, :1].square() + 0.01).log() / 4 * any_day,
        "retrieved_spreads": ((squares - departure.square()).clamp(min=0) + 0.003).log() / 4 * any_day,
    }


@torch.no_grad()
def offsets_by_donor(
    w: Windows, profiles: Profiles, own_weights: Tensor, donor_weights: Tensor
) -> tuple[Tensor, Features]:
    """What each donor suggests, [B, P, DONOR_OFFSETS, 24], and the features by which it is weighed, [B, P, ...]."""
    donors = w.donors
    seen_days = (w.seen.mean(-1) > 0.5).float()
    newest = (8.0 * torch.arange(1 - seen_days.shape[1], 1, device=seen_days.device).clamp(min=-3)).exp()
    attended = torch.stack([own_weights[:, 0] * seen_days, donor_weights[:, 0], newest * seen_days], dim=1)
    weights = attended[:, None] * donors.whole[:, :, None]  # [B, P, 3, C]
    cover = weights.sum(-1, keepdim=True)
    pooled = weights / (cover + 1e-12) @ donors.load * donors.gain[..., None] + donors.offset[..., None]
    (then, ahead, latest), (has_then, has_ahead, has_latest) = pooled.unbind(2), (cover > 1e-5).unbind(2)
    suggested = {
        "shape": (ahead - then) * (has_ahead & has_then),
        "load": (ahead - profiles.base) * has_ahead,
        "latest": (latest - then) * (has_latest & has_then),
        "weather": (donors.sensitivity * profiles.weather_change[:, None]).sum(2),
        "last_year": donors.departures[:, :, 0],
        "last_holiday": donors.departures[:, :, 1],
    }
    offsets = torch.stack([suggested[name] for name in DONOR_OFFSETS], dim=2).clamp_(-CLIP, CLIP)
    return offsets, donors.features | {
        "misfit": (((then - profiles.base) * has_then).abs().mean(-1).clamp(max=CLIP) + 0.03).log(),
        "offset_means": offsets.mean(-1).asinh(),
        "offset_sizes": (offsets.abs().mean(-1) + 0.03).log() / 2,
    }


def donor_offsets(offsets: Tensor, weights: Tensor) -> Features:
    """[B, ..., 24] from `offsets_by_donor` and the donors' weights, [B, heads, P]."""
    pooled = (weights @ offsets.flatten(2)).unflatten(-1, (-1, 24))  # [B, heads, DONOR_OFFSETS, 24]
    with torch.no_grad():
        variance = (weights[:, :1] @ offsets.flatten(2).square()).view_as(pooled[:, 0]) - pooled[:, 0].square()
    named = {f"donor_{name}": offset for name, offset in zip(DONOR_OFFSETS, pooled.unbind(2), strict=True)}
    return named | {"donor_spreads": variance.clamp(min=0).sqrt().asinh()}


def shut_and_open(w: Windows) -> Tensor:
    """[B, 2, 24] the mean weekend day and working day: the series' if it has seen both, else its donors', else 0."""
    calendar, blends = w.calendar, w.donors.blends
    kinds = torch.stack([calendar.weekend.float(), (1 - calendar.day_off) * (1 - calendar.closure)], dim=1)[..., :-1]
    profiles = torch.zeros_like(w.load[:, :2])
    for load, seen in ((blends.load[:, 1], blends.seen), (w.load, w.seen)):
        counts = kinds @ seen
        profiles = torch.where(counts.amin(1, keepdim=True) > 0.5, kinds @ load / counts.clamp(min=0.1), profiles)
    return profiles


def spanning_shut_and_open(w: Windows, quantiles: Tensor) -> Tensor:
    """Stretches the outer quantiles, [B, 24, quantiles], over both on a listed day of which too little is known."""
    lowest, highest = shut_and_open(w).aminmax(dim=1)
    uncertain = (w.calendar.closure_features["closure_doubt"] > _UNKNOWN_DAY_UNCERTAINTY)[:, None] & (highest > lowest)
    uncertain &= w.lead[:, [_SHOWS_BY_HOUR]] > 0
    low = torch.where(uncertain, quantiles[..., 0].minimum(lowest), quantiles[..., 0])
    high = torch.where(uncertain, quantiles[..., -1].maximum(highest), quantiles[..., -1])
    return torch.cat([low[..., None], quantiles[..., 1:-1], high[..., None]], dim=-1)


def _closure_offsets(w: Windows) -> Features:
    calendar, contrast = w.calendar, -shut_and_open(w).diff(dim=1)[:, 0]
    return {
        "closing": contrast * (calendar.closure - calendar.holiday)[:, -1:],
        "closed": contrast * (calendar.closure[:, -1:] > 0),
        "open_or_shut": (contrast.abs() * calendar.closure_features["closure_doubt"][:, None])[:, None],
        "closure_range": (contrast.abs() * calendar.closure_features["closure_doubt"][:, None] * 4).log1p(),
    }


def _yearly_offsets(w: Windows) -> Features:
    """Most of what a meter did a year ago was chance. What two years agree on, or many meters, tends to come again."""
    memory, donors = w.memory, w.donors
    last_year, year_before = (
        memory.departure_beyond_the_weather[:, LAST_YEAR],
        memory.departure_beyond_the_weather[:, YEAR_BEFORE],
    )
    schedule = (last_year * memory.day_features["schedule_change"][:, LAST_YEAR, None].abs()).mean(1)
    counts = (donors.usable & (donors.features["has_last_year"] > 0))[..., None]
    # The mean of each donor's agreement with the next is a robust mean, and cheaper than a median.
    departures = donors.departures[:, :, 0].clamp(-CLIP, CLIP) * counts
    pairs = (counts & counts.roll(1, 1)).sum(1)
    most_donors = _agreed(departures, departures.roll(1, 1)).sum(1) / (pairs + 0.5)
    own_changes = memory.day_features["schedule_change"][:, [LAST_YEAR[0], YEAR_BEFORE[0]]]
    return {
        "schedule_changes": 3 * torch.cat([own_changes, donors.schedule_changes], dim=1)[..., None].expand(-1, -1, 24),
        "both_years": _agreed(last_year, year_before),
        "last_years_schedule": schedule,
        "last_year_with_donors": _agreed(last_year.mean(1), 2 * most_donors),
        "most_donors_last_year": most_donors,
        "as_lately_or_as_last_year": 0.5 * torch.maximum(schedule.abs(), most_donors.abs()),
    }


def _agreed(first: Tensor, second: Tensor) -> Tensor:
    """The smaller of the two where they have the same sign, else 0."""
    return first.clamp(second.clamp(max=0), second.clamp(min=0))


def _covariate_offsets(w: Windows) -> Features:
    change = w.covariate_effect[:, 0] - w.covariate_effect[:, 1]
    return {
        "covariate_change": change.clamp(-CLIP, CLIP),
        "covariate_effect": w.covariate_effect[:, 0].asinh(),
        "covariate_change_size": change.abs().log1p(),
    }


def _weather_effect(sensitivity: Tensor, change: Tensor) -> Tensor:
    """From [B, some, drivers, 24] and [B, drivers, 24] to [B, some, 24]."""
    return (sensitivity * change[:, None]).sum(2).clamp(-_LARGEST_WEATHER_EFFECT, _LARGEST_WEATHER_EFFECT)


def _adjacent_sum(profiles: Tensor) -> Tensor:
    return profiles.roll(1, -1) + profiles.roll(-1, -1)
