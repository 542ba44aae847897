import pytest

from loadkin.events.kinds import TERM, is_closure, kind_of


@pytest.mark.parametrize(
    "names",
    [
        ("Half term", "May half-term 2015", "  HALFTERM ", "Autumn half term holiday", "Half term (25-29 May)"),
        ("Easter holidays", "Easter Holiday 2015/16", "the Easter holidays"),
        ("Graduation", "Graduation 2024-07-12", "graduation, 12th July"),
        ("Fermé", "FERME"),
    ],
)
def test_dates_case_and_punctuation_do_not_make_a_new_kind(names):
    assert len({kind_of(name) for name in names}) == 1


def test_other_words_and_numbers_do():
    names = [
        "Line 1 shutdown",
        "Line 2 shutdown",
        "Easter holidays",
        "Summer holidays",
        "March",
        "2024",
        "卒業式",
        "休校",
    ]
    assert len({kind_of(name) for name in names}) == len(names)


@pytest.mark.parametrize(
    "name",
    ["Closed", "May half-term", "Spring break", "Plant shut-down", "No classes", "Sommerferien", "Vacances d'été"],
)
def test_these_say_that_they_are_closures(name):
    assert is_closure(kind_of(name))


@pytest.mark.parametrize(
    "name", ["Graduation", "Holiday club", "Not closed", "Road closure", "Breakfast", "Open in the holidays", ""]
)
def test_these_do_not(name):
    assert not is_closure(kind_of(name))


def test_a_term_is_told_from_a_half_term():
    assert [kind_of(name) == TERM for name in ("Autumn Term 2024", "Semester 2", "Half term")] == [True, True, False]
