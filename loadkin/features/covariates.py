"""A numeric input that is known ahead, such as a price or a production plan, on a portfolio's hourly grid."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Covariate:
    values: np.ndarray
    """[variants, times] float32 as known at the issue time, else NaN. Series with the same values share a row."""
    rows: np.ndarray
    """[series] the row of `values` that concerns each series. One that it does not concern has a row of NaN."""

    def during(self, hours: slice) -> "Covariate":
        return replace(self, values=self.values[:, hours])
