"""The calendar of a window. Whether a series observes a listed day comes from its own past, else its donors'."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from loadkin.features.special_days import LIKELY_CLOSED
from loadkin.methods.auto.layouts import Features
from loadkin.methods.auto.tensors import MEMORY_DAYS, Tensors
from loadkin.methods.auto.window_index import WindowIndex

# For the series on this holiday, the series on days listed alike, and the same of its donors: the most that each
# counts beside the list's 1, and the weight of clearly shown days at which it counts half of that.
_CLOSURE_SOURCES = ((8.0, 0.6), (1.2, 2.0), (3.0, 2.0), (0.6, 10.0))
_LISTED_ALIKE = 0.15


@dataclass(frozen=True)
class WindowCalendar:
    """Each tensor is [B, C + 1], the day to forecast last."""

    weekday: Tensor
    weekend: Tensor
    closure: Tensor
    """How far a working day was, or is expected to be, like a day off."""
    after_a_day_off: Tensor
    before_a_day_off: Tensor
    year_end: Tensor
    closure_features: Features
    """[B, ...] what is known of the closure of the day to forecast."""

    @classmethod
    def of(cls, tensors: Tensors, index: WindowIndex, recent_days: Tensor) -> "WindowCalendar":
        place, days = tensors.place[index.rows, None], torch.cat([recent_days, index.day[:, None]], dim=1)
        closure_features = _closure_features(tensors, index)

        def day_off(shift: int) -> Tensor:
            cells = place, (days + shift).clamp(0, tensors.weekday.shape[1] - 1)
            return ((tensors.listed_closure[cells] > LIKELY_CLOSED) | tensors.weekend[cells]).float()

        closure = torch.cat(
            [past_closure(tensors, index, recent_days), closure_features["expected_closure"][:, None]], dim=1
        )
        weekday, weekend, year_end = (
            marks[place, days] for marks in (tensors.weekday, tensors.weekend, tensors.year_end)
        )
        return cls(weekday, weekend, closure, day_off(-1), day_off(1), year_end.float(), closure_features)

    @property
    def holiday(self) -> Tensor:
        return (self.closure > LIKELY_CLOSED).float()

    @property
    def day_off(self) -> Tensor:
        return torch.maximum(self.holiday, self.weekend.float())

    def features(self) -> Features:
        """[B, C + 1, ...]"""
        # The starter knows weeks of five working days, so a sixth poses as the fifth.
        weekday = torch.where(self.weekend, self.weekday.clamp(min=5), self.weekday.clamp(max=4))
        return {
            "weekday": one_hot(weekday, 7).float(),
            "holiday": self.holiday,
            "day_off": self.day_off,
            "after_a_day_off": self.after_a_day_off,
            "before_a_day_off": self.before_a_day_off,
            "partial_closure": self.closure * (1 - self.holiday),
            "year_end": self.year_end,
        }


def past_closure(tensors: Tensors, index: WindowIndex, days: Tensor) -> Tensor:
    """Of [B, some] days: as the series' load showed it, else as listed."""
    cells = index.rows[:, None], days
    weight = _CLOSURE_SOURCES[0][0] * tensors.closure_weight[cells] * index.may_compare(days)
    return (tensors.listed_closure[tensors.place[index.rows, None], days] + weight * tensors.closure[cells]) / (
        1 + weight
    )


def _closure_features(tensors: Tensors, index: WindowIndex) -> Features:
    listed = tensors.listed_closure[tensors.place[index.rows], index.day]
    closed, shown = listed.new_zeros(2, len(listed), len(_CLOSURE_SOURCES))
    special = listed.nonzero()[:, 0]
    closed[special], shown[special] = _earlier_closures(tensors, index[special])
    most, halfway = listed.new_tensor(_CLOSURE_SOURCES).T
    shares = shown / (shown + halfway)
    departures = (closed / (shown + 1e-6) - listed[:, None]) * shares
    total = 1 + shares @ most
    expected = listed + departures @ most / total
    return {
        "expected_closure": expected,
        "listed_closure": listed,
        "closure_doubt": 2 * (expected * (1 - expected) / total).clamp(min=0).sqrt(),
        "closure_evidence": 2 * departures,
        "closure_evidence_weights": shares,
    }


def _earlier_closures(tensors: Tensors, index: WindowIndex) -> tuple[Tensor, Tensor]:
    """[B, sources] the weighted sum of the closures that each source has shown, and their weight."""
    place = tensors.place[index.rows, None]
    days, wanted = tensors.special_days[place[:, 0]], (place, index.day[:, None])  # [B, K]
    same_name = (tensors.day_name[place, days] == tensors.day_name[wanted]).float()
    alike = (-(tensors.listed_closure[place, days] - tensors.listed_closure[wanted]).abs() / _LISTED_ALIKE).exp()
    relevance = torch.stack([same_name, alike * (1 - same_name)], dim=-1)  # [B, K, 2]
    age = index.today[:, None] - days
    cells, donors = (index.rows[:, None], days), (index.donors[..., None], days[:, None])
    own_weight = tensors.closure_weight[cells] * index.may_compare(days)
    donor_weights = tensors.closure_weight[donors] * (index.donors != index.rows[:, None])[..., None]
    donor_weights = donor_weights * ((age > 0) & (age < MEMORY_DAYS))[:, None]
    closed = torch.stack([own_weight * tensors.closure[cells], (donor_weights * tensors.closure[donors]).sum(1)], dim=1)
    shown = torch.stack([own_weight, donor_weights.sum(1)], dim=1)
    return (closed @ relevance).flatten(1), (shown @ relevance).flatten(1)
