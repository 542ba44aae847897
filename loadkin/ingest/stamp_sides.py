"""Whether stamps mark starts or ends, agreed among the downloads of one meter that have the same headings."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

ASSUMED, AT_MIDNIGHT, STATED, RELEASED, PROVED = range(5)
"""What a side rests on, the weakest first.

`AT_MIDNIGHT` is an assumed start in a file that begins at midnight, which spares the others a question. `STATED` is a
setting, `RELEASED` an end that the first release took, and `PROVED` the way midnight or a clock change is written.
Where a file begins or stops never makes its stamps ends, since the next download is cut elsewhere.
"""
FIXED = PROVED + 1


class StampSide(NamedTuple):
    shown: str
    """`start` or `end`, going by the file alone; empty if the user is asked."""
    weight: int
    taken: str = ""
    yields_to: int = STATED
    """The least weight with which another download overrules it."""

    def among(self, agreed: "StampSide | None") -> str:
        """The side to take, given the one that the downloads of its layout agree on."""
        return agreed.shown if agreed and agreed.weight >= max(self.yields_to, self.weight + 1) else self.shown


def agreed_sides(files: Iterable[Mapping[str, StampSide]]) -> dict[str, StampSide]:
    """Returns the stamps' side by layout. The file that shows it best decides, and of equals the first."""
    best: dict[str, StampSide] = {}
    for sides in files:
        best |= {key: side for key, side in sides.items() if key not in best or side.weight > best[key].weight}
    return best


def is_outvoted(sides: Mapping[str, StampSide], agreed: Mapping[str, StampSide]) -> bool:
    """Whether a file would now be read with another side."""
    return any(side.among(agreed.get(key)) != side.taken for key, side in sides.items())
