"""The features of each recent day, and of the window as a whole, that need no weights. `layouts` has their order."""

import torch
from torch import Tensor

from loadkin.methods.auto.layouts import Features, ahead
from loadkin.methods.auto.windows import Windows


def window_features(w: Windows, shares: Tensor) -> Features:
    """[B, ...]. `shares` is [B, 1, C], each day's share of the hours that were seen."""
    distances, blends = w.statistics.day_distances, w.donors.blends
    lately = shares[..., -7:] / shares[..., -7:].sum(-1, keepdim=True).clamp(min=1e-3)
    return {
        "level": torch.asinh(w.centre / w.scale) / 2,
        "spread": w.spread / w.scale,
        "weeks_seen": (w.seen.mean(-1).sum(-1) / 7).clamp(min=1 / 168).log(),
        "nearest_donor_distance": blends.distance,
        "donor_coverage": blends.seen.mean((1, 2)),
        "donors_at_the_site": blends.at_the_site,
        "mean_day_distances": (shares @ distances)[:, 0],
        "last_week_day_distances": (lately @ distances[:, -7:])[:, 0],
        "newest_day_distances": distances[:, -2:].flatten(1),
        "recent_volatility": w.statistics.recent_volatility,
        "cycle_strength": w.statistics.cycle_strength,
        "weather_is_forecast": w.weather_is_forecast,
        "sensitivity_days": (w.sensitivity_days.clamp(max=700) / 100).log1p(),
        **ahead({name: values[:, -1] for name, values in w.calendar.features().items()}),
        **w.calendar.closure_features,
        **w.memory.features,
        "donors_schedule_changes": 2 * w.donors.schedule_changes,
    }


def day_loads(w: Windows) -> Features:
    """[B, C, ...] each day's hours, its donors' quarters, how complete both are, how they differ, and its size."""
    blends = w.donors.blends
    return {
        "load": w.load,
        "donor_quarters": torch.cat(blends.load.unflatten(-1, (4, 6)).mean(-1).unbind(1), dim=-1),
        "coverage": w.seen.mean(-1),
        "donor_coverage": blends.seen.mean(-1),
        "donor_misfit": ((w.load - blends.load[:, 0]) * w.seen).abs().mean(-1),
        "size": w.load.abs().mean(-1),
        "day_distances": w.statistics.day_distances,
    }


def day_settings(w: Windows) -> Features:
    """[B, C, ...] each day's calendar and weather beside those of the day to forecast, and how alike the two are."""
    calendar, weather = w.calendar.features(), w.drivers.mean(-1)
    day_off, closure = calendar["day_off"], w.calendar.closure
    weather_change = w.drivers_ahead.mean(-1)[:, None] - weather
    same_kind, same_weekday = ((days[:, :-1] == days[:, -1:]).float() for days in (day_off, w.calendar.weekday))
    idle = torch.maximum(day_off, closure)
    return {
        **{name: values[:, :-1] for name, values in calendar.items()},
        **ahead({name: values[:, -1:].expand_as(values[:, 1:]) for name, values in calendar.items()}),
        "weather": weather,
        "weather_change": 2 * weather_change,
        "same_kind": same_kind,
        "same_weekday": same_weekday,
        "log_age": w.days_before.log1p(),
        "kind_of_the_newest": (day_off[:, :-1] == day_off[:, -2:-1]).float(),
        "log_age_in_the_window": (w.days_before - w.days_before[:, -1:]).log1p(),
        "age": w.days_before / 14,
        "weather_distance": weather_change.abs().sum(-1),
        "weather_known": w.weather_known[:, :-1].mean(-1),
        "closed_alike": 1 - (idle[:, :-1] - idle[:, -1:]).abs() - same_kind,  # 0 where neither is partly closed.
        "closure": closure[:, :-1],
        "closure_change": (closure[:, :-1] - closure[:, -1:]).abs(),
    }
