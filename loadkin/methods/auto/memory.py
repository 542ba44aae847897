"""The long memory: two dozen older days, retrieved for their likeness to the day to forecast.

Each is set against what was usual in the days before it, so that it still tells something once the level has moved.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from loadkin.features.drivers import DRIVERS
from loadkin.methods.auto.architecture import CLIP
from loadkin.methods.auto.calendars import HARDLY_SPECIAL, LAST_YEAR, NO_DAY, RELATED_DAYS, YEAR_BEFORE
from loadkin.methods.auto.layouts import Features
from loadkin.methods.auto.tensors import CONTEXT_DAYS, Tensors
from loadkin.methods.auto.window_calendar import past_closure
from loadkin.methods.auto.window_index import WindowIndex

_WEEKS_BEFORE = range(5, 11)
_WEATHER_ANALOGUES = 8
RETRIEVED = {"by date": len(RELATED_DAYS), "by weather": _WEATHER_ANALOGUES, "by weekday": len(_WEEKS_BEFORE)}
"""How many days are retrieved in each way, in order."""

_OLDEST_ANALOGUE_DAYS = 730
# The distance between two days, in which 1 is about 10 °C. The age counts most where there is no weather.
_DISTANCE_A_DAY_OF_AGE, _OTHER_WEEKDAY = 0.0003, 0.03
_ANALOGUE_AXES = ({"heat": 1, "cold": -1}, {"lasting heat": 0.7, "lasting cold": -0.7}, {"sun": 0.6})
_LEVEL_RATIOS = (0.4, 2.5)


@dataclass(frozen=True)
class Memory:
    """M retrieved days for each of B windows. Loads are on the window's scale."""

    present: Tensor
    """[B, M]"""
    load: Tensor
    """[B, M, 24]"""
    departure: Tensor
    """From what was usual then."""
    departure_beyond_the_weather: Tensor
    change: Tensor
    """Since the last whole day before it, at the lead of this forecast; else as `departure`."""
    weather_effect: Tensor
    """How much further from usual the weather ahead should move the load than that day's did."""
    usual: Tensor
    """[B, 1, 24] what is usual now."""
    latest: Tensor
    """[B, 1, 24] the last whole day; else as `usual`."""
    day_features: Features
    """[B, M, ...]"""
    features: Features
    """[B, ...]"""


def retrieve(
    tensors: Tensors,
    index: WindowIndex,
    *,
    centre: Tensor,
    scale: Tensor,
    weather_ahead: Tensor,
    sensitivity: Tensor,
    closure_ahead: Tensor,
) -> Memory:
    """`weather_ahead` is [B, drivers], and `sensitivity` is [B, drivers, 24] on the window's scale."""
    rows, place, day = index.rows[:, None], tensors.place[index.rows, None], index.day[:, None]
    weeks = day - 7 * day.new_tensor(_WEEKS_BEFORE)
    by_date = tensors.related_days[place[:, 0], index.day]
    days = torch.cat([by_date, _weather_analogues(tensors, index, weather_ahead), weeks.clamp(min=NO_DAY)], dim=1)
    # The day to forecast goes along as the last, so that what is usual now is found as it is for the others.
    days = torch.cat([days, day], dim=1)
    today = (days - (day - index.today[:, None])).clamp(min=1)
    kind = tensors.weekend[place, days].long()
    usual, usual_known = tensors.usual[rows, kind, today], tensors.usual_known[rows, kind, today]
    latest = torch.where(tensors.whole[rows, today - 1, None], tensors.load[rows, today - 1], usual)
    with_weather = index.with_weather[:, None, None]
    weather = torch.cat([tensors.daily_weather[place, days[:, :-1]] * with_weather, weather_ahead[:, None]], dim=1)
    unusual_weather = weather - tensors.usual_weather[place, kind, today] * with_weather

    days, per_scale = days[:, :-1], 1 / scale[:, None, None]
    present = tensors.whole[rows, days] & usual_known[:, :-1] & usual_known[:, -1:] & index.may_compare(days)
    mask, load = present[..., None].float(), tensors.load[rows, days]
    sizes = usual.abs().mean(-1, keepdim=True) + 0.05
    ratio = (sizes[:, -1:] / sizes[:, :-1]).clamp(*_LEVEL_RATIOS)
    departure, change = (
        ((load - before[:, :-1]) * (ratio * per_scale * mask)).clamp(-CLIP, CLIP) for before in (usual, latest)
    )
    consensus = departure.sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp(min=1)
    weather_change = weather[:, -1:] - weather[:, :-1]

    def log_size(differences: Tensor) -> Tensor:
        return (differences.abs().mean(-1).clamp(max=CLIP) + 0.03).log() / 2

    def misfit(profiles: Tensor) -> Tensor:
        return log_size((profiles[:, :-1] - profiles[:, -1:]) * per_scale)

    def scaled(profiles: Tensor) -> Tensor:
        return ((profiles - centre[:, None, None]) * per_scale).clamp(-CLIP, CLIP)

    name, weekend = tensors.day_name[place, day], tensors.usual[rows, 1, today[:, :-1]]
    activity, usual_activity = ((profiles - weekend) * per_scale for profiles in (load, usual[:, :-1]))
    schedule_change = schedule_changes(activity, usual_activity) * (present & (kind[:, :-1] == 0))
    day_features = {
        "log_age": (day - days).clamp(min=1).log() - 5,
        "same_weekday": ((day - days) % 7 == 0).float(),
        "same_kind": (kind[:, :-1] == kind[:, -1:]).float(),
        "same_name": ((tensors.day_name[place, days] == name) & (name != 0)).float(),
        "closure": past_closure(tensors, index, days),
        "closure_ahead": closure_ahead[:, None].expand_as(days),
        "level_ratio": 2 * ratio.log(),
        "usual_misfit": misfit(usual),
        "latest_misfit": misfit(latest),
        "latest_departure_misfit": misfit(latest - usual),
        "departure_size": log_size(departure),
        "disagreement": log_size(departure - consensus),
        "departure_quarters": departure.unflatten(-1, (4, 6)).mean(-1).asinh(),
        "weather_change": 2 * weather_change,
        "weather_distance": (weather_change.abs().sum(-1) + 0.1).log(),
        "activity": activity.mean(-1).asinh(),
        "usual_activity": usual_activity.mean(-1).asinh(),
        "schedule_change": schedule_change,
    }
    coverage = [part.mean(1) for part in mask.split(list(RETRIEVED.values()), dim=1)]
    features = {"memory_coverage": torch.cat(coverage, 1), "agreement_with_last_year": _agreement(tensors, index)}
    features["earlier_schedule_changes"] = 2 * schedule_change[:, LAST_YEAR + YEAR_BEFORE]
    beyond_the_weather = departure - (unusual_weather[:, :-1] @ sensitivity * mask).clamp(-CLIP, CLIP)
    weather_effect = ((unusual_weather[:, -1:] - unusual_weather[:, :-1]) @ sensitivity).clamp(-CLIP, CLIP)
    now = scaled(usual[:, -1:]), scaled(latest[:, -1:])
    return Memory(
        present, scaled(load), departure, beyond_the_weather, change, weather_effect, *now, day_features, features
    )


def schedule_changes(activity: Tensor, usual_activity: Tensor) -> Tensor:
    """From [..., 24] a working day's load and the usual one, each less the weekend's, to [...].

    It is near -1 where a break begins and near 1 where one ends. It is near 0 for a change that has another shape
    than that of the working hours, as a fault or a cold day has.
    """
    size, usual_size = activity.square().mean(-1), usual_activity.square().mean(-1)
    change, busier = activity - usual_activity, torch.where((size > usual_size)[..., None], activity, usual_activity)
    change, busier = change - change.mean(-1, keepdim=True), busier - busier.mean(-1, keepdim=True)
    alike = torch.cosine_similarity(change, busier, dim=-1, eps=1e-4).square()
    return alike * (size - usual_size) / (size + usual_size + 1e-3) * (activity.mean(-1) + usual_activity.mean(-1) > 0)


def _weather_analogues(tensors: Tensors, index: WindowIndex, weather_ahead: Tensor) -> Tensor:
    """[B, some] ordinary days of the same kind, from before the recent days, whose weather was most like that ahead."""
    place = tensors.place[index.rows]
    axes = weather_ahead.new_tensor([[axis.get(name, 0) for axis in _ANALOGUE_AXES] for name in DRIVERS])
    places, place_of = place.unique(return_inverse=True)
    weather = (tensors.daily_weather[places] @ axes).mT.contiguous()[place_of]  # [B, axes, days]
    distance = weather.sub_((weather_ahead @ axes)[..., None]).abs_().sum(1) * index.with_weather[:, None]
    day = torch.arange(distance.shape[1], device=place.device, dtype=torch.int32)
    age = index.today[:, None].int() - day
    distance += _DISTANCE_A_DAY_OF_AGE * age + _OTHER_WEEKDAY * (day % 7 != index.day[:, None].int() % 7)
    weekend = tensors.weekend[place]
    usable = tensors.whole[index.rows] & (weekend == weekend.gather(1, index.day[:, None]))
    usable &= (tensors.listed_closure[places] < HARDLY_SPECIAL)[place_of] & (age > CONTEXT_DAYS)
    usable &= age <= (index.shown_days[:, None] - 7).clamp(max=_OLDEST_ANALOGUE_DAYS).int()
    nearest = distance.masked_fill_(~usable, torch.inf).topk(_WEATHER_ANALOGUES, largest=False)
    return torch.where(nearest.values.isfinite(), nearest.indices, NO_DAY)


def _agreement(tensors: Tensors, index: WindowIndex) -> Tensor:
    """[B, 2] how the recent changes from week to week correlate with those of a year before, by hour and by day."""
    recent = index.today[:, None] + torch.arange(-CONTEXT_DAYS, 0, device=index.rows.device)
    rows, days = index.rows[:, None, None], torch.stack([recent, (recent - 364).clamp(min=NO_DAY)], dim=1)
    load, whole = tensors.load[rows, days], tensors.whole[rows, days].all(1) & index.may_compare(days[:, 1])
    changes = (load[:, :, 7:] - load[:, :, :-7]) * (whole[:, 7:] & whole[:, :-7])[:, None, :, None]
    pairs = changes.flatten(2), changes.mean(-1)
    return torch.stack([torch.cosine_similarity(pair[:, 0], pair[:, 1], eps=1e-4) for pair in pairs], dim=1)
