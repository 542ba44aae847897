"""Which windows to make: for each, a series, what may be seen of it, and a day to forecast."""

from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from loadkin.methods.auto.tensors import MEMORY_DAYS, Tensors


@dataclass(frozen=True)
class WindowIndex:
    """Each field is [B], but `donors`."""

    rows: Tensor
    origin: Tensor
    """The slot after the last one that may be seen."""
    day: Tensor
    """The day to forecast."""
    donors: Tensor
    """[B, donors] rows."""
    shown_days: Tensor
    """The series' older days are hidden, so that the network can practise on short histories."""
    with_weather: Tensor
    with_weather_ahead: Tensor
    weather_is_forecast: Tensor
    weather_error: Tensor
    """In training, the weather ahead is moved by this share of the way to that of the `weather_error_day`."""
    weather_error_day: Tensor

    @classmethod
    def of(
        cls, tensors: Tensors, rows: np.ndarray, origin: np.ndarray, day: np.ndarray, **changed: np.ndarray
    ) -> "WindowIndex":
        """Shows all that is known at the origins, but for the fields that are `changed`."""
        everywhere = np.ones(len(rows), bool)
        arrays = {"rows": rows, "origin": origin, "day": day, "shown_days": MEMORY_DAYS * everywhere}
        arrays |= {"with_weather": everywhere, "with_weather_ahead": everywhere}
        arrays |= {"weather_error": np.zeros(len(rows), np.float32), "weather_error_day": day} | changed
        given = {name: torch.as_tensor(values, device=tensors.load.device) for name, values in arrays.items()}
        is_forecast = tensors.weather_is_forecast[tensors.place[given["rows"]]]
        return cls(**{"donors": tensors.donors[given["rows"]], "weather_is_forecast": is_forecast} | given)

    @property
    def today(self) -> Tensor:
        """The first day that cannot be seen whole."""
        return self.origin // 24

    def may_compare(self, days: Tensor) -> Tensor:
        """Which of [B, some] days are over, and are shown with the week before them that tells what was usual."""
        age = self.today[:, None] - days
        return (age > 0) & (age + 7 <= self.shown_days[:, None])

    def __getitem__(self, chosen: Tensor | slice) -> "WindowIndex":
        return WindowIndex(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def followed_by(self, *others: "WindowIndex") -> "WindowIndex":
        return WindowIndex(
            *(torch.cat([getattr(index, field.name) for index in (self, *others)]) for field in fields(self))
        )

    def split(self, size: int) -> list["WindowIndex"]:
        return [self[first : first + size] for first in range(0, len(self.rows), size)]
