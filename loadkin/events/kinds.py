"""Which events count as one kind, and which kinds are closures, from their names alone."""

import re
import unicodedata
from functools import cache

TERM = "term"
"""The kind of "Autumn term" and the like. These are the ordinary days, so they have no effect."""

_MONTHS = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    "|nov(?:ember)?|dec(?:ember)?"
)
_DATES = re.compile(
    r"\b(?:\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{2,4}|(?:19|20)\d\d(?:[-/–]\d{2,4})?|\d+(?:st|nd|rd|th)"
    rf"|(?:\d\d?(?:\W+\d\d?)? )?(?:{_MONTHS})(?: \d\d?(?:\W+\d\d?)?\b)?)\b"
)
_HALF_TERM = re.compile(r"^(?:(?:autumn|fall|winter|spring|summer|whitsun|school) )*half ?term(?: holiday| break)?$")
_TERM = re.compile(
    r"^(?:(?:autumn|fall|winter|spring|summer|michaelmas|lent|hilary|easter|trinity|school) )*"
    r"(?:term|semester)(?: time| \d)?$"
)
_SHUT = re.compile(
    r"\b(?:clos(?:ed|ure)|shut(?: ?down)?|no (?:school|class|lesson|lecture|teaching|production)\w*|not open"
    r"|geschlossen|schliessung|fermee?|fermeture|cerrado|cierre|chius[oa]|chiusura|gesloten|sluiting|fechado)\b"
)
_HOLIDAY = re.compile(
    r"\b(?:holiday|vacation|break|recess|half ?term|day off|\w*ferien|\w*urlaub|\w*feiertag|vacance|vacacione"
    r"|vacanze|\w*vakantie|feria)s?\b"
)
# "Holiday club" and "Last day before the holidays" name a holiday, and are none.
_ACTIVITY = re.compile(
    r"\b(?:open|opening|club|camp|party|market|fair|sale|concert|show|course|programme|program|lunch|coffee"
    r"|before|after|up|back|end|return)\b"
)
_NOT_SHUT = re.compile(r"\b(?:not|no|cancel+ed|road|reopen\w*)\b")


@cache
def kind_of(name: str) -> str:
    """Both "May half-term 2015" and "Half Term" are `half term`. "Line 1" and "Line 2" stay apart."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not "\u0300" <= c <= "\u036f")
    words = re.findall(r"[^\W_]+", _DATES.sub(" ", plain)) or plain.split()
    kind = " ".join(re.sub(r"(?<=\w\w[^\Wasiu])s$", "", word) for word in words if word != "the") or "event"
    return TERM if _TERM.match(kind) else _HALF_TERM.sub("half term", kind)


@cache
def is_closure(kind: str) -> bool:
    if _NOT_SHUT.search(_SHUT.sub("", kind)):
        return False
    return bool(_SHUT.search(kind) or (_HOLIDAY.search(kind) and not _ACTIVITY.search(kind)))
