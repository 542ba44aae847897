"""Which column holds each weather variable, and in what unit."""

import re
from collections.abc import Callable
from itertools import product

import numpy as np

from loadkin.ingest.source import Source
from loadkin.ingest.tables.heading import plain_words
from loadkin.ingest.tables.numbers import holds_numbers
from loadkin.ingest.tables.preamble import stated
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.vocabulary import HEADINGS, WEATHER
from loadkin.settings.ingest import WEATHER_UNITS

TEMPERATURE = "air_temperature_c"
_DEW_POINT = "dew_point_c"
_TENTHS = "0.1 "
TEMPERATURE_LETTERS = "t|tt|ta"
_IRRADIANCE = "ghi_w_m2"
_SQUARE_METRE = r" ?(per )?(m ?2|sq(uare)? m(et(er|re))?)"
_HOUR = r" ?(h|hrs?|hours?)"
# For each unit, its spellings in plain words, and the way to the lake's unit from values and their spacing in seconds.
_UNITS: dict[str, tuple[str, Callable[[np.ndarray, float], np.ndarray]]] = {
    "C": (r"(tmp|dwp|o|deg(rees)?)?c|celsius|celcius", lambda values, _: values),
    "F": (r"(tmp|dwp|o|deg(rees)?)?f|fahrenheit", lambda values, _: (values - 32) / 1.8),
    "K": (r"(deg)?k|kelvin", lambda values, _: values - 273.15),
    "%": (r"pct|percent", lambda values, _: values),
    "fraction": (r"fraction", lambda values, _: values * 100),
    "hPa": (r"hpa|mbar|mb", lambda values, _: values),
    "kPa": (r"k ?pa", lambda values, _: values * 10),
    "Pa": (r"pa", lambda values, _: values / 100),
    "inHg": (r"in ?hg", lambda values, _: values * 33.8639),
    "mmHg": (r"mm ?hg|мм рт", lambda values, _: values * 1.33322),
    "km/h": (r"km h|kmh|kph", lambda values, _: values / 3.6),
    "mph": (r"mph|mp h", lambda values, _: values * 0.44704),
    "kn": (r"kn|kts?|knots", lambda values, _: values * 0.514444),
    "m/s": (r"m s|ms|mps|м с", lambda values, _: values),
    "J/cm2": (r"j cm ?2", lambda values, seconds: values * 1e4 / seconds),
    "J/m2": (rf"j{_SQUARE_METRE}", lambda values, seconds: values / seconds),
    "kJ/m2": (rf"k ?j{_SQUARE_METRE}", lambda values, seconds: values * 1e3 / seconds),
    "MJ/m2": (rf"mj{_SQUARE_METRE}", lambda values, seconds: values * 1e6 / seconds),
    "MJ/m2/h": (rf"mj({_SQUARE_METRE})?{_HOUR}({_SQUARE_METRE})?", lambda values, _: values * 1e6 / 3600),
    "Wh/m2": (rf"w{_HOUR}{_SQUARE_METRE}", lambda values, seconds: values * 3600 / seconds),
    "kWh/m2": (rf"kw{_HOUR}{_SQUARE_METRE}", lambda values, seconds: values * 3.6e6 / seconds),
    "kW/m2": (rf"kw{_SQUARE_METRE}", lambda values, _: values * 1e3),
    "W/m2": (rf"(w|watts?|вт) ?({_SQUARE_METRE}|м ?2)", lambda values, _: values),
}
_PER_OTHER_TIME = re.compile(r"m ?2 (per )?(d|days?|min|s|sec|yr|year|month)\b")
_LIKE_A_UNIT = re.compile(r"(?i)\b([kmuμ]? ?(wh?|j)|watts?|joules?|k?cal|btu|langleys?|ly|k?lu?x|[uμm]?mol)\b")
_MIN_NOON_W_M2 = 5  # Even a dull winter's day reaches this, and no day does in kW/m² or MJ/m².
_RECORDS_C = (-95, 65)  # Just beyond the records for the air.
_USUAL_C = (-55, 52)  # Where people live. Only a unit that keeps the values within these is guessed.
_HOT_MEDIAN_C = 33  # Values that are mostly above this are more likely a winter in °F.
_POSSIBLE = {
    "relative_humidity_pct": (0, 110),
    "pressure_hpa": (450, 1100),
    "wind_speed_m_s": (0, 75),
    "ghi_w_m2": (-50, 1600),
}
_MAX_IMPOSSIBLE_SHARE = 0.1
_PRESSURES = ((40, "inHg"), (120, "kPa"), (1200, "hPa"), (12_000, _TENTHS + "hPa"), (np.inf, "Pa"))


def find_weather_columns(table: RawTable, source: Source) -> dict[str, RawColumn]:
    """Returns the weather columns by variable. Empty unless the table has an air temperature."""
    if (named := source.options.weather_columns) is not None:
        return {name: table.named(label, "weather_columns", source) for name, label in named.items()}
    titles = {c: c.heading.plain for c in table.columns if not c.heading.unit or c.heading.says("other", "weather")}
    legends = {column: f"{title} {plain_words(column.legend)}" for column, title in titles.items() if column.legend}
    temperature = _find(TEMPERATURE, titles, legends)
    letter = table.find(TEMPERATURE_LETTERS)
    if not temperature and not letter:
        return {}
    if temperature:  # Of several humidities, "RH out" belongs to "T out".
        words = set(temperature.heading.plain.split())
        titles = dict(sorted(titles.items(), key=lambda each: words.isdisjoint(each[1].split())))
    by_variable = {name: c for name in WEATHER_UNITS if name != TEMPERATURE and (c := _find(name, titles, legends))}
    # A lone "T" is a temperature only in such company.
    if not temperature and letter and (by_variable or table.find(HEADINGS["site"])) and holds_numbers(letter.cells):
        temperature = letter
    return {TEMPERATURE: temperature, **by_variable} if temperature else {}


def names_air_temperature(words: str) -> bool:
    return _names(TEMPERATURE, words) or _names(f"{TEMPERATURE}_likely", words)


def in_lake_units(
    columns: dict[str, RawColumn], values: dict[str, np.ndarray], seconds: float, table: RawTable, source: Source
) -> dict[str, np.ndarray]:
    """`seconds` is the time between rows, over which a sum of radiation was taken."""
    converted = {}
    if _IRRADIANCE in columns and _IRRADIANCE not in source.options.weather_units:
        _ask_about_irradiance(columns, source)
    degrees = _temperature_unit(columns[TEMPERATURE], values[TEMPERATURE], table, source)
    for name, column in columns.items():
        given = source.options.weather_units.get(name)  # type: ignore[call-overload]
        if name in (TEMPERATURE, _DEW_POINT):
            unit = given or source.options.temperature_unit or _written_unit(name, column) or degrees
        else:
            unit = given or _written_unit(name, column) or _usual_unit(name, values[name], table)
        setting = f'weather_units = {{ {name} = "{WEATHER_UNITS[name][0]}" }}'
        if unit is None:
            source.assume(f"Left out {column}, which has no unit. Give one, as in {setting}.")
            source.explain(column, "left out: it has no unit")
            continue
        result = _converted(values[name], unit, seconds)
        if name in _POSSIBLE and not given and table.convention.name != "plain" and _strays(result, _POSSIBLE[name]):
            source.assume(f"Left out {column}, whose values cannot be in {unit}. Give its unit, as in {setting}.")
            source.explain(column, f"left out: its values cannot be in {unit}")
            continue
        source.explain(column, f"weather: {name}, from {unit}")
        converted[name] = result
    return converted


def _find(variable: str, *texts_by_column: dict[RawColumn, str]) -> RawColumn | None:
    for texts, key in product(texts_by_column, (variable, f"{variable}_likely")):
        if matches := [column for column, text in texts.items() if _names(key, text) and holds_numbers(column.cells)]:
            return min(matches, key=lambda column: column.heading.says("forecast"))
    return None


def _names(key: str, words: str) -> bool:
    unwanted = ("not_the_value", "not_the_air") if key.startswith(TEMPERATURE) else ("not_the_value",)
    return (
        key in WEATHER
        and bool(WEATHER[key].search(words))
        and not any(WEATHER[each].search(words) for each in unwanted)
    )


def _converted(values: np.ndarray, unit: str, seconds: float = 0) -> np.ndarray:
    return _UNITS[unit.removeprefix(_TENTHS)][1](values / 10 if unit.startswith(_TENTHS) else values, seconds)


def _strays(values: np.ndarray, span: tuple[float, float], share: float = _MAX_IMPOSSIBLE_SHARE) -> bool:
    return bool(((values < span[0]) | (values > span[1])).sum() > share * np.isfinite(values).sum())


def _written_unit(variable: str, column: RawColumn, *other_texts: str) -> str | None:
    """What stands in brackets comes first, since the C of "Block C (°F)" is no unit. The longest spelling wins."""
    for text in (column.title, column.legend, *other_texts):
        for part in (*re.findall(r"[(\[]([^()\[\]]*)", text), text):
            words = plain_words(part.replace("%", " pct ").replace("°С", "°C"))
            matches = {unit: re.search(rf"\b({_UNITS[unit][0]})\b", words) for unit in WEATHER_UNITS[variable]}
            if lengths := {unit: len(match[0]) for unit, match in matches.items() if match}:
                if variable == _IRRADIANCE and _PER_OTHER_TIME.search(words):
                    return None
                in_tenths = re.search(r"(?<![\d.])(0[.,]1|1/10)(?![\d.])(?! ?c?m\b(?!/))|tenths?\b", text.lower())
                return _TENTHS * bool(in_tenths) + max(lengths, key=lambda unit: lengths[unit])
    return None


def _usual_unit(variable: str, values: np.ndarray, table: RawTable) -> str | None:
    """Returns the unit of a variable that states none.

    Its values show it, except for wind, which the format settles.
    """
    middle = np.nanmedian(values) if np.isfinite(values).any() else 0
    if variable == "pressure_hpa":
        return next(unit for limit, unit in _PRESSURES if middle < limit)
    if variable == "relative_humidity_pct":
        return "fraction" if middle <= 1 else "%"
    if variable == _IRRADIANCE:
        return None if 0 < np.nanmax(values, initial=0) < _MIN_NOON_W_M2 else "W/m2"
    return table.convention.wind_unit


def _ask_about_irradiance(columns: dict[str, RawColumn], source: Source) -> None:
    """Asks if the column names a unit that is not understood, since W/m² would then be a guess."""
    column = columns[_IRRADIANCE]
    if _LIKE_A_UNIT.search(plain_words(f"{column.title} {column.legend}")) and not _written_unit(_IRRADIANCE, column):
        others = {name: each.label for name, each in columns.items() if name != _IRRADIANCE}
        given = source.options.weather_units
        raise source.question(
            f"the unit of {column} is not understood.",
            ("To leave that column out", {"weather_columns": (others,)}),
            weather_units=tuple({**given, _IRRADIANCE: unit} for unit in WEATHER_UNITS[_IRRADIANCE]),
        )


def _temperature_unit(column: RawColumn, values: np.ndarray, table: RawTable, source: Source) -> str:
    options = source.options
    unit = options.weather_units.get("air_temperature_c") or options.temperature_unit
    unit = unit or _written_unit(TEMPERATURE, column, stated(table.preamble, HEADINGS["unit"]) or "")
    whole = not (values[np.isfinite(values)] % 1).any()
    units = ["C", "F", "K", *[_TENTHS + "C"] * whole]
    fitting = [each for each in units if not _strays(_converted(values, each), _USUAL_C, share=0.01)]
    unit = unit or _unwritten_unit(column, values, fitting, table, source)
    if _strays(celsius := _converted(values, unit), _RECORDS_C):
        example = values[(celsius < _RECORDS_C[0]) | (celsius > _RECORDS_C[1])][0]
        others = tuple(each for each in dict.fromkeys([*fitting, *units]) if each != unit)
        key = "weather_units" if "air_temperature_c" in options.weather_units else "temperature_unit"
        raise source.question(
            f"{column} has values such as {example:g}, which are no air temperatures in {_spoken(unit)}.",
            None,
            **{key: tuple({TEMPERATURE: each} for each in others) if key == "weather_units" else others},
        )
    return unit


def _unwritten_unit(column: RawColumn, values: np.ndarray, fitting: list[str], table: RawTable, source: Source) -> str:
    in_english = column.title.isascii() and not table.says("day_first")
    fitting = [unit for unit in fitting if in_english or unit != "F"]
    likely = table.convention.likely_celsius and "C" in fitting and np.nanmedian(values) < _HOT_MEDIAN_C
    if table.convention.temperature_unit or likely or not (in_english or (fitting and "C" not in fitting)):
        unit, reason = table.convention.temperature_unit or "C", "as is usual for such a file"
    elif len(fitting) == 1:
        unit, reason = fitting[0], "since no other unit fits them"
    else:
        raise source.question(f"{column} has no unit.", temperature_unit=tuple(dict.fromkeys([*fitting, *"CFK"])))
    source.assume(f"Temperatures are in {_spoken(unit)}, {reason}.", temperature_unit=unit)
    return unit


def _spoken(unit: str) -> str:
    return f"tenths of a °{unit[-1]}" if unit.startswith(_TENTHS) else {"K": "kelvin"}.get(unit, f"°{unit}")
