"""The Great Expectations context."""

from typing import Any

import dagster as dg

from loadkin.quality.validation import ephemeral_context


class ExpectationsResource(dg.ConfigurableResource):
    """Great Expectations, in memory: it keeps no project folder and sends no usage events."""

    def make_context(self) -> Any:
        """Importing Great Expectations takes seconds, so call this only when there is something to validate."""
        return ephemeral_context()
