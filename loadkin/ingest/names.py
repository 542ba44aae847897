"""Which names are those of input files."""

import re

INBOX = "inbox"
SOURCES_FOLDER = "sources"
"""The folder below the inbox in which each SQL source has a folder."""
_INCREMENT = re.compile(rf"{INBOX}/{SOURCES_FOLDER}/([^/]+)/\d{{4}}-\d\d/")

# What editors, browsers, copy tools and operating systems leave beside the user's files.
_NOT_INPUT = re.compile(
    r"(^|/)(\.|~\$|__MACOSX/|(thumbs\.db|desktop\.ini|_success|readme(\.md|\.txt)?)$|#[^/]*#$)"
    r"|(~|\.(tmp|temp|part|partial|filepart|crdownload|download|lock|lck|swp|unfinished)|:zone\.identifier)$",
    re.IGNORECASE,
)


def source_of(path: str) -> str | None:
    """Returns the SQL source whose cursor brought this file, if one did."""
    match = _INCREMENT.match(path)
    return match[1] if match else None


def is_input(path: str) -> bool:
    return not _NOT_INPUT.search(path)
