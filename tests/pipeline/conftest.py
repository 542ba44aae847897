import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.operations.lakes import RECENT_GAP_DAY, SETTINGS, lay_lake, succeed


@pytest.fixture(scope="session")
def first_run(tmp_path_factory):
    """A lake after its first run, by `profile`, and what that run printed. Only to be read."""
    folder = lay_lake(tmp_path_factory.mktemp("first_run"), gap_day=RECENT_GAP_DAY)
    return folder, succeed("run", "--lake", folder)


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """Such a lake with the default method. Only to be read."""
    folder = lay_lake(tmp_path_factory.mktemp("trained"), SETTINGS)
    succeed("run", "--lake", folder)
    return folder


@pytest.fixture
def folder(first_run, tmp_path):
    return shutil.copytree(first_run[0], tmp_path / "lake")


@pytest.fixture(scope="module")
def webhook_server():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.messages, server.status = [], 204
    server.settings = f'[alerts]\nwebhook = "http://127.0.0.1:{server.server_port}/secret"\n'
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def webhook(webhook_server):
    webhook_server.messages, webhook_server.status = [], 204
    return webhook_server
