"""What the earlier fetches of a SQL source show about the next, which may have too few rows to show it itself."""

import pandas as pd

from loadkin.ingest.names import source_of
from loadkin.ingest.source import EarlierRows
from loadkin.schemas.source import METER_READINGS
from loadkin.schemas.table import SERIES
from loadkin.stages.ingest.ledger import Entry, Ledger

_ROWS_LOOKED_AT = 2_000_000
_FILES_LOOKED_AT = 100
_SAYS_RUNNING_TOTALS = "are running totals, so their differences are taken"


def fetches_read(ledger: Ledger, source: str) -> list[Entry]:
    """Returns the files of a source that have been read, the oldest first."""
    return [entry for entry in ledger.entries if entry.parts and source_of(entry.path) == source]


def earlier_rows(ledger: Ledger, source: str) -> EarlierRows:
    """Looks at the source's newest files, and at its largest, which has the meters that have been silent since."""
    entries = fetches_read(ledger, source)
    largest = sorted(entries, key=lambda entry: entry.length)[-1:]
    columns, pieces, count = [*SERIES, "interval_minutes"], [], 0
    for entry in [*entries[: -_FILES_LOOKED_AT - 1 : -1], *largest]:
        parts = {name: part for name, part in entry.parts.items() if name.startswith(f"{METER_READINGS.name}/")}
        if parts and (count < _ROWS_LOOKED_AT or entry in largest):
            rows = ledger.lake.staged(METER_READINGS, parts).read_arrow(sorted(parts), columns=columns)
            last = rows.group_by(SERIES, use_threads=False).aggregate([("interval_minutes", "last")])
            pieces.append(last.to_pandas())
            count += len(rows)
    totals = any(_SAYS_RUNNING_TOTALS in sentence for entry in entries[:1] for sentence in entry.assumptions)
    if not pieces:
        return EarlierRows(running_totals=totals)
    minutes = pd.concat(pieces).drop_duplicates(SERIES).groupby("meter_id").interval_minutes_last.agg(["min", "max"])
    agreed = minutes["min"][minutes["min"] == minutes["max"]]  # Else the meter's carriers differ.
    return EarlierRows((agreed * 60).round().astype(int).to_dict(), totals)
