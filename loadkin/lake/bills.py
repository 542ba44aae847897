"""A lake's bills, as the core takes them."""

from loadkin.lake.lake import Lake
from loadkin.longterm.bills import Bills
from loadkin.schemas.bills import BILLED_METERS, BILLS


def read_bills(lake: Lake) -> Bills:
    """The parts are in the order in which their files came, so a correction stands after what it corrects."""
    return Bills(lake.read(BILLS, sorted(lake.manifest(BILLS).parts)), lake.read(BILLED_METERS))
