"""A PostgreSQL server of the test's own, on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

PASSWORD = "s3cr@t/Pa ss"


def require(path, remedy):
    if not path:
        (pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip)(remedy)
    return path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextlib.contextmanager
def postgres_server(password=None):
    """Gives its port, and a function that calls one of its programs. Its user is "dagster"."""
    on_path = [Path(path).resolve() for path in [shutil.which("initdb")] if path]
    installed = [*on_path, *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    programs, port = require(installed, "This test needs PostgreSQL's initdb on PATH.")[0].parent, free_port()
    user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:

        def call(program, *words):
            command = [programs / program, *words]
            return subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout

        Path(folder, "password").write_text(password or "")
        if user:
            shutil.chown(folder, user)
        login = ["--auth=md5", "--pwfile=password"] if password else ["--auth=trust"]
        call("initdb", "--pgdata=data", "--username=dagster", *login, "--no-sync", "--no-locale", "-EUTF8")
        options = f"-h 127.0.0.1 -p {port} -k {folder} -F -c timezone=Asia/Tokyo"
        call("pg_ctl", "start", "--pgdata=data", "--log=log", "--timeout=300", "-o", options)
        try:
            yield port, call
        finally:
            call("pg_ctl", "stop", "--pgdata=data", "--mode=immediate")
