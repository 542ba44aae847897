"""Connects to a user's database, within a time limit and without showing its password."""

import contextlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from loadkin.errors import ExchangeError, LoadkinError
from loadkin.stages.exchange.secrets import cause_of
from loadkin.stages.exchange.time_limits import TimeLimit


@contextmanager
def connected(variable: str, seconds: float, *, create: bool = False) -> Iterator[tuple[sa.Connection, TimeLimit]]:
    """Yields a connection, which must be used through the time limit's `call`. Any fault becomes an `ExchangeError`.

    `create` allows a SQLite file that does not exist yet.
    """
    address = os.environ.get(variable, "").strip()
    url, limit = _parse(variable, address, create), TimeLimit(seconds)
    connections: list[sa.Connection] = []
    try:
        limit.call(lambda: connections.append(sa.create_engine(url, poolclass=sa.NullPool).connect()))
        driver_connection = connections[0].connection.driver_connection
        try:
            yield connections[0], limit
        finally:
            if limit.expired.is_set():  # Cancelling may hang as the query does.
                threading.Thread(target=_cancel, args=(driver_connection,), daemon=True).start()
    except LoadkinError:
        raise
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        raise ExchangeError(
            f"the driver for ${variable} is not installed ({cause_of(error, address)}).\n"
            "Install it, and name it in the address, as in postgresql+psycopg://user:password@host/database."
        ) from None
    except Exception as error:  # Drivers raise errors of every kind. None is chained, as it may quote the address.
        remedy = "Check the query or the table, and the permissions." if connections else f"Check it, and ${variable}."
        doing = "answered with an error" if connections else "cannot be reached"
        raise ExchangeError(f"the database {doing} ({cause_of(error, address)}).\n{remedy}") from None
    finally:
        limit.close(lambda: connections[0].close() if connections else None)


def _parse(variable: str, address: str, create: bool) -> sa.URL:
    if not address:
        raise ExchangeError(f"${variable} is not set.\nSet it to the database's address where Loadkin is started.")
    try:
        url = sa.make_url(address)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    # The rest of a password with a bare "@" would be taken for the host, which errors name.
    if url is None or (url.password and "@" in f"{url.host}{url.database}{url.query.keys()}"):
        raise ExchangeError(
            f"${variable} does not hold a SQLAlchemy address.\n"
            "Write it as postgresql://user:password@host/database, with %40 for an @ in the password."
        )
    is_file = url.get_backend_name() == "sqlite" and url.database and not url.database.startswith(("file:", ":"))
    if is_file and not create and not Path(url.database or "").is_file():  # Connecting would create it.
        raise ExchangeError(
            f"there is no SQLite file {url.database}.\nMend ${variable}. An absolute path follows sqlite:/// as it is."
        )
    return url


def _cancel(driver_connection: object) -> None:
    """Asks the database to stop a statement that nobody waits for any more, where its driver can."""
    for name in ("cancel", "interrupt"):
        with contextlib.suppress(Exception):
            getattr(driver_connection, name)()
            return
