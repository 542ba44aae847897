"""The page of the long-term forecast: monthly bars with their intervals, beside last year's."""

from typing import Any

import numpy as np
import pandas as pd

from loadkin.reports.publishing import Content
from loadkin.schemas.totals import ALL, ENERGY, PEAK, SUBJECT
from loadkin.text import counted, day_text

_MOST_SHOWN = 300  # Of the groups, and of the meters. The published file has them all.
_UNITS = ((1e7, "GWh", 1e6), (1e4, "MWh", 1e3), (0, "kWh", 1))
_BASES = {"readings": "its interval readings", "bills": "its bills alone", "annual_kwh": "its annual figure alone"}


def long_term_page(periods: pd.DataFrame, notes: list[str]) -> Content:
    """Builds the page from rows of `long_term_forecasts`.

    Meters with no interval readings come first, and then the largest.
    """
    wholes = periods[(periods.period == "whole") & (periods.quantity == ENERGY)]
    wholes = wholes.assign(last=(wholes.basis == "readings") | (wholes.meter_id.isna() & (wholes.group_by != ALL)))
    wholes = wholes.sort_values(["last", "mean"], ascending=[True, False])
    shown = wholes.groupby(wholes.meter_id.isna()).head(_MOST_SHOWN)[SUBJECT]
    charts = [_chart(rows) for _, rows in shown.merge(periods).groupby(SUBJECT, dropna=False, sort=False)]
    context = {
        "portfolio": [chart for chart in charts if chart["kind"] == "portfolio"],
        "sections": {title: [chart for chart in charts if chart["kind"] == title] for title in ("Groups", "Meters")},
        "not_shown": len(wholes) - len(shown),
        "issued": day_text(periods.issued_at.iloc[0]) if len(periods) else None,
        "notes": notes,
    }
    return Content("long_term.html", context)


def _chart(rows: pd.DataFrame) -> dict[str, Any]:
    energy = rows[rows.quantity == ENERGY]
    months, whole = energy[energy.period == "month"], energy[energy.period == "whole"].iloc[0]
    values = months[["q05", "q95", "mean", "last_year"]].to_numpy(float)
    low, high = min(np.nanmin(values), 0), max(np.nanmax(values), 0)
    unit, factor = next((unit, factor) for least, unit, factor in _UNITS if max(high, -low) >= least)
    step = _round_step((high - low) / factor) * factor
    ticks = np.arange(np.floor(low / step), max(np.ceil(high / step), np.floor(low / step) + 1) + 1) * step

    def point(kwh: float) -> dict[str, float] | None:
        """The value in the chart's unit, and its place from 0 at the top to 1 at the bottom."""
        return None if np.isnan(kwh) else {"value": kwh / factor, "y": (ticks[-1] - kwh) / np.ptp(ticks)}

    is_meter = pd.notna(whole.meter_id)
    kind = "Meters" if is_meter else "portfolio" if whole.group_by == ALL else "Groups"
    names = {"Meters": whole.meter_id, "portfolio": "All meters", "Groups": f"{whole.group_by}: {whole.group}"}
    return {
        "kind": kind,
        "name": names[kind],
        "carrier": whole.carrier,
        "unit": unit,
        "whole": {name: whole[name] / factor for name in ("mean", "q05", "q95")},
        "peak_kw": rows["mean"][(rows.quantity == PEAK) & (rows.period == "whole")].iloc[0],
        "label": _BASES[whole.basis] if is_meter and whole.basis != "readings" else None,
        "about": _about(whole, months),
        "zero": point(0),
        "ticks": [point(tick) for tick in ticks],
        "months": [
            {"start": month["start"]} | {name: point(month[name]) for name in ("mean", "q05", "q95", "last_year")}
            for month in months.to_dict("records")
        ],
    }


def _round_step(extent: float) -> float:
    """1, 2 or 5 times a power of ten, so that the axis has about four steps."""
    power = 10 ** np.floor(np.log10(extent / 4)) if extent > 0 else 1
    return float(next(power * times for times in (1, 2, 5, 10) if extent <= 5 * power * times))


def _about(whole: pd.Series, months: pd.DataFrame) -> list[str]:
    if pd.notna(whole.meter_id):
        shape_source = (
            "similar meters" if whole.profile == "donors" else "generic profiles, as no meter here could be a donor"
        )
        sentences = [
            f"It rests on {_BASES[whole.basis]}. The shape that its own data do not show is that of {shape_source}."
        ]
    else:
        sentences = [f"It adds up {counted(whole.meters, 'meter')}."]
        sentences += [f"Of these, {whole.unmetered:,} have no interval readings."] * bool(whole.unmetered)
        sentences += [f"It lacks {counted(whole.missing_meters, 'meter')} with no forecast."] * bool(
            whole.missing_meters
        )
        if len(counts := months.last_year_meters[months.last_year_meters.between(1, whole.meters - 1)]):
            sentences.append(f"Last year's bars add up fewer meters, in some months only {counts.min():,}.")
    if whole.weather_years:
        return [*sentences, f"It was run over {counted(whole.weather_years, 'year')} of past weather."]
    return [*sentences, "There is no full year of past weather to run it over."]
