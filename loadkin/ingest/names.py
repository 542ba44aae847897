"""Which names are those of input files."""

import re

INBOX = "inbox"

# What editors, browsers, copy tools and operating systems leave beside the user's files.
_NOT_INPUT = re.compile(
    r"(^|/)(\.|~\$|__MACOSX/|(thumbs\.db|desktop\.ini|_success|readme(\.md|\.txt)?)$|#[^/]*#$)"
    r"|(~|\.(tmp|temp|part|partial|filepart|crdownload|download|lock|lck|swp|unfinished)|:zone\.identifier)$",
    re.IGNORECASE,
)


def is_input(path: str) -> bool:
    return not _NOT_INPUT.search(path)
