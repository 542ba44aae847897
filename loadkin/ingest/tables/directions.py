"""Which columns of a site with its own generation may be set against each other.

Net load is import less export, or consumption less generation. Any other pair counts the site's own use wrongly.
"""

from loadkin.ingest.source import Source, listed
from loadkin.ingest.tables.table import RawColumn


def goes_with_export(column: RawColumn, columns: list[RawColumn]) -> bool:
    return _role(column) == "import" and any(each.heading.direction == "export" for each in columns)


def paired(chosen: list[RawColumn], columns: list[RawColumn]) -> list[RawColumn]:
    """Returns the chosen columns without those that do not go with the rest. All `columns` serve as evidence."""
    taken, present = set(map(_role, chosen)), set(map(_role, columns))
    wrong = ""
    if "consumption" in taken and "import" in present - taken:
        wrong = "export"
    elif "import" in taken and "export" in present - taken:
        wrong = "generation"
    return [column for column in chosen if not wrong or _role(column) != wrong]


def with_partners(loads: list[RawColumn], columns: list[RawColumn], source: Source) -> list[RawColumn]:
    """Leaves out a column of the wrong pair, and asks if the headings do not show which pair the table holds."""
    kept = paired(loads, columns)
    if dropped := [column for column in loads if column not in kept]:
        for column in dropped:
            source.explain(column, "left out: it does not go with the other columns")
        source.assume(
            f"Left out {listed([column.label for column in dropped])}, since export is set against import, "
            "and generation against consumption."
        )
    roles = set(map(_role, kept))
    is_open = not (source.options.value_columns or source.read_before)
    if is_open and "import" not in roles and roles >= {"consumption", "generation", "export"}:
        raise source.question(
            "it gives consumption, generation and export, but no import.\n"
            "If the consumption includes what the site made itself, name the generation with it. Else name the export.",
            value_columns=tuple([c.label for c in kept if _role(c) != other] for other in ("export", "generation")),
        )
    return kept


def _role(column: RawColumn) -> str | None:
    """A column with a name of its own is another meter's, and has no role here."""
    heading = column.heading
    if heading.name or heading.is_not_load or heading.carrier not in (None, "electricity"):
        return None
    return "consumption" if heading.says("demand") and heading.direction in (None, "import") else heading.direction
