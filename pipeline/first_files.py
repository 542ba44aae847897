"""Whether a new lake is still waiting for something to forecast from."""

from pathlib import Path

from loadkin.errors import LoadkinError
from loadkin.ingest.names import INBOX
from loadkin.lake.lake import Lake
from loadkin.schemas.source import METERS
from loadkin.stages.ingest.inbox import list_inbox

AWAITING_READINGS = "The inbox has no meter file yet. The first run starts once one is dropped there."
_TEMPLATE = Path(__file__).parent / "cli/starter/meters.csv"


def awaits_readings(lake: Lake) -> bool:
    """True while the inbox holds at most the register that `loadkin init` wrote, whether or not it is filled in.

    A lake with a SQL source waits for nothing, since only a run fetches its rows.
    """
    register, header = f"{INBOX}/{_TEMPLATE.name}", _TEMPLATE.read_bytes().splitlines()[0]
    try:
        if lake.manifest(METERS).rows or lake.read_settings().sources:
            return False
        return all(
            file.path == register and header in lake.storage.read(register).partition(b"\n")[0]
            for file in list_inbox(lake)
        )
    except (LoadkinError, OSError):  # A run meets the same fault, and reports it.
        return False
