"""Other ways to write a date or a time of day, and how each is rewritten to the usual one."""

import re
import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

# The patterns are read by both Python and Arrow, so they cannot look ahead or behind.
_COMPACT_DATE = r"((?:18|19|20)\d\d[01]\d[0-3]\d)"
_CLOCK = r"(\d\d?:\d\d(?::\d\d)?)"
_DOTTED_RANGE = (r"(^|[ T])(\d\d?)[.h](\d\d) ?[-–] ?(\d\d?)[.h](\d\d)$", r"\1\2:\3 - \4:\5")
# These cannot be mistaken for anything else, so they hold wherever they occur.
_OTHER_SCRIPTS = (
    (r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]? ?", r"\1-\2-\3 "),
    (r" ?\([月火水木金土日월화수목금토일]\) ?| ?г\.,? ?", " "),
    (r"(\d\d?) ?[時时시点] ?(\d\d) ?[分분]?(?: ?\d\d ?[秒초])?", r"\1:\2"),
    (r"(\d\d?) ?[時时시点]", r"\1:00"),
    (rf"(?:오전|上午|午前) ?{_CLOCK}", r"\1 AM"),
    (rf"(?:오후|下午|午後) ?{_CLOCK}", r"\1 PM"),
    (r"(\d) ?[~〜] ?(\d)", r"\1 - \2"),
)
# These hold for a column if most of its cells are like that.
_OF_STAMPS = (
    (rf"^{_COMPACT_DATE}[T _]?([0-2]\d)$", r"\1 \2:00"),
    (rf"^{_COMPACT_DATE}[T _:]?([0-2]\d):?([0-5]\d)(?::?([0-5]\d))?(Z|[-+]\d\d:?\d\d)?$", r"\1 \2:\3\5"),
    (r"^(\d\d?[A-Za-z]{3}\d{2,4}):", r"\1 "),
    (r"(\d),? (?:r\.|kl\.?|klo|um),? (\d)", r"\1 \2"),
    (r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})[T ]+(\d\d?)h?(Z?)$", r"\1 \2:00\3"),
    (r"^(\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?),? ([^:]*\d\d)$", r"\2 \1"),
    _DOTTED_RANGE,
    (r"(\d\.?,?[ T])(\d\d?)[.h](\d\d)(?:\.\d\d(?:\.\d+)?)?($|[ Z+-])", r"\1\2:\3\4"),
)
_OF_TIMES = (
    _DOTTED_RANGE,
    (r"^([012]\d) - ([012]\d)$", r"\1:00 - \2:00"),
    (r"^(\d\d?)h(\d\d)$", r"\1:\2"),
    (r"^(\d\d?)\.(\d\d)\.\d\d$", r"\1:\2"),
    (r"^([012]\d)([0-5]\d) ?(UTC|Z)$", r"\1:\2 \3"),
)
_LIKE_A_NUMBER = (r"^(\d\d?)\.(\d\d)$", r"\1:\2")
# Most cells are a number or a stamp in the usual notation, and need not be tried against all of the above.
_USUAL = re.compile(r"-?\d*[.,]?\d*|([\d/.-]{6,10}[ T])?\d\d?:\d\d[\d:.+Z-]*|[A-Za-z ]*")


def usual_text(text: str, *, dated: bool = True) -> str:
    """Rewrites one cell in the usual notation. With no column to go by, 10.15 stays a number."""
    if _USUAL.fullmatch(text):
        return text
    if not text.isascii():
        text = _rewritten(unicodedata.normalize("NFKC", text), _OTHER_SCRIPTS).strip()
    return _rewritten(text, _OF_STAMPS if dated else _OF_TIMES)


def usual_texts(texts: pa.Array, sample: list[str], *, dated: bool) -> pa.Array:
    """Rewrites the distinct cells of a column that is known to hold stamps, or times of day."""
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = pc.utf8_normalize(texts, "NFKC")
        for pattern, replacement in _OTHER_SCRIPTS:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
        sample = [_rewritten(unicodedata.normalize("NFKC", text), _OTHER_SCRIPTS).strip() for text in sample]
        texts = pc.utf8_trim_whitespace(texts)
    for pattern, replacement in _OF_STAMPS if dated else (*_OF_TIMES, _LIKE_A_NUMBER):
        if sum(bool(re.search(pattern, text)) for text in sample) * 2 > len(sample):
            texts = pc.replace_substring_regex(texts, pattern, replacement)
            sample = [re.sub(pattern, replacement, text) for text in sample]
    return texts


def _rewritten(text: str, rewrites: tuple[tuple[str, str], ...]) -> str:
    for pattern, replacement in rewrites:
        text = re.sub(pattern, replacement, text)
    return text
