"""Liu's K-medoids day types, and how the coming day's type is told without seeing its load."""

import numpy as np
import torch
from torch import Tensor, nn

from loadkin.methods.papers.windows import Domain, PaperWindows
from loadkin.similarity.choice import Clustering
from loadkin.similarity.kmedoids import cluster_points

CLASSIFIER_COLUMNS = ("hour", "day_off")
"""They must be the first columns, after the one load."""
_LOAD, _HOUR = 0, 1  # In `past`.
_DAY_OFF = 1  # In `future`.
_MIDDAY = 12  # The day that holds this lead holds most of the next 24 hours.
_DAYS_FOR_A_TYPE = 7  # At most one type for this many days, or each would have too little to learn from.
_MOST_TYPES = 8


def last_day(windows: PaperWindows) -> Tensor:
    """[windows, 24]: the load of the last 24 hours, put in the order of the clock."""
    day = windows.past[:, -24:]
    last_hour = (day[:, -1:, _HOUR] * 23).round().long()
    return day[:, :, _LOAD].gather(1, (torch.arange(24, device=day.device) - last_hour - 1) % 24)


def cluster_days(*domains: Domain) -> tuple[np.ndarray, Clustering]:
    """The whole days, [days, 24], that end at the origins of these views of one meter; and their types."""
    windows = domains[0].windows_at(torch.cat([domain.origins for domain in domains]).unique())
    at_midnight = windows.past[:, -1, _HOUR] == 1
    days = last_day(windows[at_midnight] if at_midnight.any() else windows).cpu().numpy()
    return days, cluster_points(days, max_k=int(np.clip(len(days) // _DAYS_FOR_A_TYPE, 1, _MOST_TYPES)))


class DayTypeClassifier(nn.Module):
    """The coming day takes the type that has most often followed the last 24 hours' type, on days off or on others."""

    medoids: Tensor
    following: Tensor

    def __init__(self, types: int) -> None:
        super().__init__()
        self.register_buffer("medoids", torch.zeros(types, 24))
        self.register_buffer("following", torch.zeros(types, 2, dtype=torch.long))

    def fit(self, medoids: np.ndarray, domain: Domain) -> None:
        self.medoids.copy_(torch.from_numpy(medoids))
        origins = domain.origins[domain.origins + 24 <= domain.origins.max()]
        before, after = domain.windows_at(origins), domain.windows_at(origins + 24)
        # Half a count on the diagonal: where nothing was seen, the type stays as it is.
        counts = 0.5 * torch.eye(len(medoids), device=self.medoids.device)[:, None].repeat(1, 2, 1)
        cells = self._nearest(before), _day_off(before), self._nearest(after)
        self.following.copy_(counts.index_put(cells, counts.new_ones(()), accumulate=True).argmax(2))

    def forward(self, windows: PaperWindows) -> Tensor:
        return self.following[self._nearest(windows), _day_off(windows)]

    def _nearest(self, windows: PaperWindows) -> Tensor:
        return (last_day(windows)[:, None] - self.medoids).square().sum(2).argmin(1)


def _day_off(windows: PaperWindows) -> Tensor:
    return windows.future[:, min(_MIDDAY, windows.future.shape[1] - 1), _DAY_OFF].long()
