import socket

import pytest
import sqlalchemy as sa

from tests.postgres import PASSWORD, postgres_server


class Database:
    def __init__(self, address):
        self.address, self.engine = address, sa.create_engine(address, poolclass=sa.NullPool)
        self.is_postgres = address.startswith("postgres")

    def execute(self, statement, *rows):
        with self.engine.begin() as connection:
            result = connection.execute(sa.text(statement), list(rows) or None)
            return [tuple(row) for row in result] if result.returns_rows else None


@pytest.fixture(scope="session")
def postgres_port():
    with postgres_server(PASSWORD) as (port, _):
        yield port


@pytest.fixture
def postgres(postgres_port, monkeypatch):
    url = sa.URL.create("postgresql+psycopg", "dagster", PASSWORD, "127.0.0.1", postgres_port, "postgres")
    database = Database(url.render_as_string(hide_password=False))
    database.execute("drop schema public cascade; create schema public")
    monkeypatch.setenv("DB_URL", database.address)
    return database


@pytest.fixture
def sqlite(tmp_path, monkeypatch):
    monkeypatch.setenv("DB_URL", address := f"sqlite:///{tmp_path}/warehouse.db")
    return Database(address)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.service)])
def database(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def silent_port():
    """A port of this test's own, which takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]
