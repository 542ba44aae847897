"""The Great Expectations context."""

from collections.abc import Callable
from typing import Any

import dagster as dg

from loadkin.quality.validation import ephemeral_context


class ExpectationsResource(dg.ConfigurableResource):
    """Great Expectations, in memory: it keeps no project folder and sends no usage events."""

    @property
    def make_context(self) -> Callable[[], Any]:
        """A worker may call it. Importing Great Expectations takes seconds, so only with something to validate."""
        return ephemeral_context
