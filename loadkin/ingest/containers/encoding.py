"""From the bytes of a text file, in whatever encoding, to UTF-8."""

import codecs
import re

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import Source
from loadkin.ingest.vocabulary import known_letters

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "gb18030", "cp932", "cp949", "big5"]
_CODE_PAGES = ("cp1252", "cp1250", *_OTHER_SCRIPTS, "euc_jp", "koi8_r", "cp866")  # The likelier first.
_HEADER_BYTES = 2**14
_PROBE_BYTES = 4096
_BLOCK_BYTES = 2**24
_STRAY_BYTES = "loadkin-cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)


def to_utf8(content: bytes, source: Source) -> bytes:
    encoding = _wide_encoding(content) or source.options.encoding
    if encoding:
        try:
            return content.decode(encoding).removeprefix("\ufeff").encode()
        except UnicodeError as error:
            raise RefusedFileError(f"it is not valid {encoding} text.\nSave it again as UTF-8.") from error
    probe = content[:_PROBE_BYTES]
    if probe.startswith(b"%PDF") or len(re.findall(rb"[\x01-\x08\x0e-\x19]", probe)) > len(probe) / 50:
        raise RefusedFileError(
            "it is not a kind of file that Loadkin reads.\n"
            "Save the data as CSV, xlsx, Parquet, JSON, MSCONS or Green Button XML."
        )
    content = content.removeprefix(codecs.BOM_UTF8)
    if _is_utf8(content):
        return content
    encoding = _by_known_words(content) or _other_script(content) or "cp1252"
    source.assume(f"The text is not all UTF-8, and is read as {encoding}.", encoding=encoding)
    return (
        content.decode("utf-8", _STRAY_BYTES) if encoding == "cp1252" else content.decode(encoding, "replace")
    ).encode()


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:_PROBE_BYTES:2], content[1:_PROBE_BYTES:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return encoding
    return None


def _is_utf8(content: bytes) -> bool:
    if content.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(content), _BLOCK_BYTES):
            decoder.decode(content[start : start + _BLOCK_BYTES], final=start + _BLOCK_BYTES >= len(content))
    except UnicodeDecodeError:
        return False
    return True


def _by_known_words(content: bytes) -> str | None:
    """The encoding in which the headings make the most sense. A few words are too few for statistics to tell."""
    lines = dict.fromkeys(line for line in content[:_HEADER_BYTES].splitlines() if not _is_utf8(line))
    head = b"\n".join(list(lines)[:20])
    scores = {encoding: known_letters(head.decode(encoding, "replace")) for encoding in _CODE_PAGES}
    best = max(scores, key=lambda encoding: scores[encoding])
    return best if scores[best] else None


def _other_script(content: bytes) -> str | None:
    """Western text has an accent here and there; other scripts have whole words outside ASCII."""
    words = dict.fromkeys(re.findall(rb"(?:[\x80-\xff][\x40-\xff]){2,}[\x80-\xff]?", content[:_BLOCK_BYTES]))
    foreign = [word for word in words if re.search(rb"[\x80-\xff]{3}", word) and not _is_utf8(word)]
    if not foreign:
        return None
    from charset_normalizer import from_bytes

    match = from_bytes(b" ".join(foreign[:200]), cp_isolation=_OTHER_SCRIPTS).best()
    return match.encoding if match else None
