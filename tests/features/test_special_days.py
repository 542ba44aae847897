from datetime import date

import pytest

from loadkin.features.special_days import LIKELY_CLOSED, holidays_of_some_regions, special_days


@pytest.mark.parametrize(
    ("country", "subdivision", "day", "name", "likely_closed"),
    [
        ("US", "TX", date(2024, 11, 28), "Thanksgiving Day", True),
        ("US", "TX", date(2024, 8, 27), "Lyndon Baines Johnson Day", False),
        ("DE", "BY", date(2024, 5, 30), "Corpus Christi", True),
        ("DE", "BY", date(2024, 5, 31), "Bridge day at Corpus Christi", False),
        ("GB", "", date(2024, 8, 26), "Late Summer Bank Holiday", True),
        ("GB", "ENG", date(2021, 12, 28), "Boxing Day", True),  # Moved off a Sunday.
        ("BR", "", date(2024, 2, 13), "Carnival", False),
        ("SE", "", date(2024, 6, 21), "Midsummer Eve", True),
        ("FR", "", date(2024, 12, 27), "The days after Christmas", False),
    ],
)
def test_a_day_that_may_be_special_is_listed_by_name(country, subdivision, day, name, likely_closed):
    special = special_days(country, subdivision, day.year)[day]
    assert (special.name, special.closure > LIKELY_CLOSED) == (name, likely_closed)


def test_chinas_worked_sundays_are_listed_as_worked():
    assert special_days("CN", "", 2024)[date(2024, 4, 28)].worked


def test_another_regions_holiday_is_not_listed():
    assert date(2024, 5, 30) not in special_days("DE", "BE", 2024)


def test_an_unknown_country_has_no_list_and_an_unknown_subdivision_has_its_countrys():
    assert special_days("XX", "", 2024) == special_days("", "", 2024) == {}
    assert special_days("GB", "XX", 2024) == special_days("GB", "", 2024)


def test_the_holidays_that_need_a_subdivision_are_named():
    assert holidays_of_some_regions("GB", 2024) == ["Easter Monday", "Late Summer Bank Holiday"]
    assert holidays_of_some_regions("SE", 2024) == []
