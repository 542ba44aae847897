"""Which series a dataset counts as begun."""

import pandas as pd

from loadkin.features.dataset import Dataset, MonthsInMemory
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER


def test_a_series_has_not_begun_if_its_readings_come_later_or_it_has_only_bills():
    firsts = pd.to_datetime(["2025-03-02", "2025-03-03", None], utc=True)
    meters = pd.DataFrame({"meter_id": ["read", "later", "billed"], "first_reading_at": firsts})
    dataset = Dataset(meters, MonthsInMemory(CLEAN_LOAD), MonthsInMemory(CLEAN_WEATHER), firsts[1], 24)
    assert dataset.begun().meter_id.tolist() == ["read"]
