"""One bad stamp decides nothing for the others."""

import pandas as pd
import pytest

from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD
from loadkin.settings import Settings
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.notices import lake_notices
from loadkin.times import default_issue_time
from tests.quality.lakes import DAY, HOUR, START, cleaned, drop, office, readings

pytestmark = pytest.mark.slow

END = START + 40 * DAY
YEAR = pd.DateOffset(years=1)
EPOCH = pd.Timestamp("1970-01-01", tz="UTC")


@pytest.fixture
def lake(tmp_path):
    return Lake.open(tmp_path, create=True)


def moved(hours, by):
    rows = readings("a", office(40))
    return rows.assign(timestamp=rows.timestamp.mask(rows.index.isin(hours), rows.timestamp + by))


STRAYS = {
    "a row of 1970": (moved([500], EPOCH - START - 500 * HOUR), "1 Jan 1970"),
    "a week of 1970": (moved(range(200, 368), EPOCH - START), "9 Jan 1970 to 16 Jan 1970"),
    "next year": (moved([500], YEAR), "21 Jan 2025"),
    "last year": (moved([500], -YEAR), "21 Jan 2023"),
    "later in the same month": (moved([500], 30 * DAY), "20 Feb 2024"),
    "days across two months": (moved(range(28 * 24, 34 * 24), YEAR), "29 Jan 2025 to 3 Feb 2025"),
}


@pytest.mark.parametrize("own_file", [False, True])
@pytest.mark.parametrize("kind", STRAYS)
def test_strays_are_quarantined_and_named_even_in_a_lone_meter(lake, kind, own_file):
    rows, days = STRAYS[kind]
    stray = ~rows.timestamp.between(START, END)
    for name, part in rows.groupby(stray & own_file):
        drop(lake, str(name), part.assign(interval_minutes=60))
    run = cleaned(lake)
    meter = run.meters.iloc[0]
    assert (meter.first_reading_at, meter.last_reading_end, run.issue_time) == (START, END, END)
    assert any(f"readings of {days} lie far" in warning for warning in meter.warnings)
    cleaned(lake, END + 800 * DAY)
    assert lake.read(CLEAN_LOAD).interval_start.between(START, END, "left").all()


@pytest.mark.parametrize(("gap_days", "hours"), [(20, 24), (100, 72), (366, 48), (366, 90 * 24)])
def test_a_series_that_resumes_keeps_both_its_parts(lake, gap_days, hours):
    resumed = END + gap_days * DAY
    drop(lake, "a", readings("a", office(40)), readings("a", office(hours / 24), resumed))
    run = cleaned(lake)
    assert (run.meters.first_reading_at.item(), run.issue_time) == (START, resumed + hours * HOUR)


def test_a_meter_that_resumes_while_others_report_counts_from_its_first_hour(lake):
    drop(lake, "a", readings("a", office(20)), readings("a", [9.0, 8.0], END - 2 * HOUR), readings("b", office(40)))
    assert list(cleaned(lake).meters.last_reading_end) == [END, END]


@pytest.mark.parametrize(
    ("days", "now", "expected"),
    [
        ([(0, 90), (0, 90), (30, 120)], 999, 90),
        ([(0, 90), (0, 90), (110, 120)], 999, 90),
        ([(0, 90), (30, 120)], 999, 90),
        ([(0, 90), (0, 90), (0, 90), (30, 120), (60, 150)], 999, 90),
        ([(0, 90)] * 20 + [(30, 120), (365, 455)], 999, 90),
        ([(0, 90), (0, 90), (0, 92)], 999, 92),
        ([(0, 90), (0, 120)], 999, 120),
        ([(0, 90), (90, 180)], 999, 180),
        ([(0, 90)] * 7 + [(0, 120)] * 3, 999, 120),
        ([(0, 20), (0, 40), (0, 60), (0, 120)], 999, 120),
        ([(0, 90)] * 5 + [(50, 500)], 999, 500),
        ([(0, 90)] * 5 + [(0, 100)], 999, 100),
        ([(0, 90)] * 5 + [(30, 120)], 121, 121),
        ([(0, 90), (0, 90), (30, 110.04)], 110, 90),
        ([(0, 109), (0, 109), (30, 110.04)], 110, 110),
    ],
    ids=[
        *("a clock a month ahead", "a new meter's clock ahead", "one of two ahead", "two ahead of three"),
        *("two ahead of twenty", "an ordinary lag", "one of two has ended", "one follows the other"),
        *(
            "most have ended",
            "they ended one by one",
            "one ran on for a year",
            "one ran on for days",
            "one is still live",
        ),
        *("only a clock ahead reaches today", "live, with a clock ahead"),
    ],
)
def test_the_issue_time_is_what_most_of_the_portfolio_says(days, now, expected):
    """Each meter has the days of its first reading and of its last."""
    meters = START + pd.DataFrame(days, columns=["first_reading_at", "last_reading_end"]) * DAY
    meters["resumed_at"] = meters.first_reading_at
    assert default_issue_time(meters.assign(meter_id=meters.index), START + now * DAY) == START + expected * DAY


def test_a_clock_that_jumps_a_month_is_outvoted(lake):
    drop(lake, "a", moved(range(30 * 24, 40 * 24), 30 * DAY), readings("b", office(40)), readings("c", office(40)))
    assert cleaned(lake).issue_time == END


def test_a_mistyped_year_that_lands_on_today_does_not_make_old_data_live(lake):
    drop(lake, "a", moved([500], YEAR))
    run = Run(lake, Settings(), now=START + YEAR + 502 * HOUR)
    ingest_inbox(run)
    assert run.issue_time == END


def test_in_a_live_lake_a_clock_that_is_ahead_is_named(lake):
    drop(lake, "a", readings("a", office(40)), readings("fast", office(40), START + 30 * DAY))
    run = Run(lake, Settings(), now=END + HOUR)
    ingest_inbox(run)
    assert run.issue_time == END + HOUR
    assert any(notice.text.endswith("the clock of fast.") for notice in lake_notices(lake, run.settings, run.now))
