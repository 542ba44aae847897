"""`loadkin inspect`."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from loadkin.ingest.legacy_ids import LegacyIds
    from loadkin.ingest.zones import Zones
    from loadkin.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", type=Path, help="one in a lake's inbox is read with that lake's settings"
    )
    parser.add_argument("--timezone", metavar="ZONE", help="the zone of stamps with no offset, such as Europe/London")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    from loadkin.errors import SettingsError
    from loadkin.ingest.inspect import inspect_file
    from loadkin.settings.section import check_zone

    try:
        zone = None if args.timezone is None else check_zone(args.timezone)
    except ValueError as error:
        raise SettingsError(f"--timezone: {error}") from error
    settings = _settings_around(args.file)
    inspection = inspect_file(args.file, settings, zone, *_lake_around(args.file, settings))
    text = inspection.to_json() if args.json else inspection.to_text()
    encoding = sys.stdout.encoding or "utf-8"  # A console may lack the letters of the file's headings.
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _settings_around(file: Path) -> "Settings":
    from loadkin.ingest.names import INBOX
    from loadkin.settings import SETTINGS_FILE, Settings, parse_settings

    for folder in file.absolute().parents:
        if folder.name == INBOX and (path := folder.with_name(SETTINGS_FILE)).is_file():
            return parse_settings(path.read_bytes(), str(path))
    return Settings()


def _lake_around(file: Path, settings: "Settings") -> "tuple[Zones | None, LegacyIds | None]":
    """What the lake in whose inbox the file lies knows about it."""
    from loadkin.ingest.names import INBOX
    from loadkin.lake.lake import Lake
    from loadkin.lake.storage import Storage
    from loadkin.stages.ingest.ledger import Ledger
    from loadkin.stages.ingest.upgrade import LegacyIdIndex

    inbox = next((folder for folder in file.absolute().parents if folder.name == INBOX), None)
    if inbox is None:
        return None, None
    ledger = Ledger.load(Lake(Storage.at(inbox.parent)))
    return ledger.zones(settings), LegacyIdIndex.of(ledger).of_file(
        file.absolute().relative_to(inbox.parent).as_posix()
    )
