"""An effect in plain words."""

import math
from typing import Any

from loadkin.events.effect import ASSUMED_DEPTH
from loadkin.events.kinds import TERM, is_closure
from loadkin.text import counted

_NO_CHANGE_PCT = 2


def sentence(name: str, row: Any, same_days: int, meters: int) -> str:
    """Describes a row of `event_effects`.

    `same_days` of its `own_days` were of this very kind, and `meters` is the number of other meters that it learnt
    from.
    """
    if row.kind == TERM:
        return f'"{name}" is taken as ordinary days, and changes nothing. List the holidays between terms.'
    if row.basis == "assumed":
        return f'"{name}" has no past to learn from. {_assumption(row)}'
    known = _changes(row)
    sources = {
        f"{counted(same_days, 'day')} of it at this meter": same_days,
        f"{counted(row.own_days - same_days, 'day')} of this meter's other closures": row.own_days - same_days,
        f"{counted(row.borrowed_days, 'day')} at {counted(meters, 'other meter')}": row.borrowed_days,
    }
    *first, last = (text for text, days in sources.items() if days)
    text = f'During "{name}", load is {" and ".join(known) or "taken to be as it has been"}. '
    text += f"This was learnt from {', '.join(first)}{' and ' * bool(first)}{last}."
    if not same_days:
        text += " It has not been compared with ordinary days at this meter, so it is assumed to be like those."
    if len(known) == 1 and not is_closure(row.kind):
        unseen = "days off" if math.isfinite(row.change_pct) else "working days"
        text += f" On {unseen}, no change is assumed, and the intervals are wider."
    return text


def _assumption(row: Any) -> str:
    if not is_closure(row.kind):
        return "Its name does not say that it is a closure, so no change is assumed, and the intervals are wider."
    if not (changes := _changes(row)):
        return (
            "By its name it is a closure, but this meter has had no ordinary day yet. "
            "No change is assumed, and the intervals are wider, also when it reopens."
        )
    return (
        f"By its name it is a closure, so load is assumed to fall {ASSUMED_DEPTH:.0%} of the way to that of the idle "
        f"site, which makes it {' and '.join(changes)}. The intervals are wider."
    )


def _changes(row: Any) -> list[str]:
    changes = {"working days": row.change_pct, "days off": row.day_off_change_pct}
    return [f"{_change(pct)} on {days}" for days, pct in changes.items() if math.isfinite(pct)]


def _change(pct: float) -> str:
    return "as usual" if abs(pct) < _NO_CHANGE_PCT else f"{abs(pct):.0f}% {'lower' if pct < 0 else 'higher'}"
