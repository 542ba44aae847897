"""What the table `files` says of a refused file: what to do about it, or which file has taken its place."""

import re
from collections.abc import Iterable
from pathlib import PurePosixPath

from loadkin.stages.ingest.ledger import Entry

# What a browser or a person adds to the name of a second attempt.
_COPY_MARKS = re.compile(r"( ?\(\d+\)|[-_ ]+(copy( \d+)?|kopie|corrected|correction|fixed|new|v\d))+$")


def replacements(entries: Iterable[Entry]) -> dict[str, str]:
    """Returns, by the path of a refused file, that of a later file which was read and has the same name.

    Names may differ in their extension or in the mark of a copy, but not in a date: April's download does not make up
    for March's. A file that only waits for a setting is never replaced, since it may hold other readings.
    """
    refused: dict[str, list[str]] = {}
    replaced: dict[str, str] = {}
    for entry in sorted(entries, key=lambda entry: entry.order):
        if entry.status == "refused" and not entry.parts and not _asks_for_settings(entry):
            refused.setdefault(_bare_name(entry.path), []).append(entry.path)
        elif entry.status == "read" and refused:
            replaced |= dict.fromkeys(refused.pop(_bare_name(entry.path), []), entry.path)
    return replaced


def reason_and_remedy(entry: Entry) -> str:
    reason = f"{entry.path}: {entry.reason}"
    if _asks_for_settings(entry) or "from the inbox" in reason:
        return reason
    return f"{reason}\nIf you drop a new file in its place, remove this one from the inbox."


def _asks_for_settings(entry: Entry) -> bool:
    return "[[files]]" in (entry.reason or "")


def _bare_name(path: str) -> str:
    file = PurePosixPath(path.lower())
    stem = re.sub(r"(\.[a-z]+)+$", "", file.name)
    return f"{file.parent}/{_COPY_MARKS.sub('', stem)}"
