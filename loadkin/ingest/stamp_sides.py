"""Whether stamps mark starts or ends, agreed among the downloads of one meter that have the same headings."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

NO_SIGN, FIRST_STAMP, PROOF = range(3)
"""How well a file shows its side: at most by where it stops, by where it begins, or by a midnight or a clock change."""


class StampSide(NamedTuple):
    shown: str
    """`start` or `end`, going by the file alone."""
    weight: int
    taken: str


def agreed_sides(files: Iterable[Mapping[str, StampSide]]) -> dict[str, StampSide]:
    """By layout. The file that shows it best decides, and of equals the first, so that a new cut changes nothing."""
    best: dict[str, StampSide] = {}
    for sides in files:
        best |= {key: side for key, side in sides.items() if key not in best or side.weight > best[key].weight}
    return best


def is_outvoted(sides: Mapping[str, StampSide], agreed: Mapping[str, StampSide]) -> bool:
    """Whether a file would now be read with another side."""
    return any(side.weight < PROOF and agreed.get(key, side).shown != side.taken for key, side in sides.items())
