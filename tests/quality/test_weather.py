import numpy as np
import pandas as pd

from loadkin.quality.weather import hourly_weather
from loadkin.schemas.source import WEATHER_READINGS, WEATHER_VARIABLES
from tests.quality.lakes import DAY, HOUR, START


def weather(temperatures, issued_at=None, **others):
    """From temperatures by hours since the start."""
    rows = pd.DataFrame({"site_id": "s", "timestamp": [START + hour * HOUR for hour in temperatures]})
    values = dict.fromkeys(WEATHER_VARIABLES, np.nan) | {"air_temperature_c": list(temperatures.values())} | others
    return WEATHER_READINGS.conform(rows.assign(issued_at=issued_at, **values)).to_pandas()


def by_hour(rows, column="air_temperature_c"):
    return dict(zip((rows.interval_start - START) // HOUR, rows[column], strict=True))


def test_observations_within_an_hour_are_averaged():
    assert by_hour(hourly_weather(weather({0: 2, 0.5: 4, 1.85: 7}), START)) == {0: 3, 1: 7}


def test_an_implausible_value_is_dropped_and_the_rest_of_its_row_kept():
    rows = hourly_weather(weather({0: 5, 1: -99.9, 2: 7}, wind_speed_m_s=[999, 3, 4]), START)
    assert by_hour(rows) == {0: 5, 1: 5, 2: 7}
    assert by_hour(rows, "flag") == {0: "measured", 1: "filled", 2: "measured"}
    np.testing.assert_array_equal(rows.wind_speed_m_s, [np.nan, 3, 4])


def test_only_the_start_of_a_long_gap_is_filled():
    assert by_hour(hourly_weather(weather({0: 1, 9: 2}), START + 10 * HOUR)) == {0: 1, 1: 1, 2: 1, 3: 1, 9: 2}


def test_later_observations_do_not_alter_the_hours_before_an_issue_time():
    observed = weather({0: 1, 2: 5, 6: 2, 12: 9})
    whole = by_hour(hourly_weather(observed, START + 2 * DAY))
    for issue in range(1, 12):
        time = START + issue * HOUR
        cut = by_hour(hourly_weather(observed[observed.timestamp < time], time))
        assert cut == {hour: value for hour, value in whole.items() if hour < issue}


def test_each_forecast_is_kept_by_its_issue_time_and_interpolated_by_itself():
    rows = pd.concat([weather({0: 0, 3: 6}, START - DAY), weather({1: 10, 3: 20}, START), weather({0: 4})])
    hours = hourly_weather(rows, START)
    assert by_hour(hours[hours.issued_at == START - DAY]) == {0: 0, 1: 2, 2: 4, 3: 6}
    assert by_hour(hours[hours.issued_at == START]) == {1: 10, 2: 15, 3: 20}
    assert by_hour(hours[hours.issued_at.isna()]) == {0: 4}
