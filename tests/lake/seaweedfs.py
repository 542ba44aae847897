"""A real S3 server, on loopback and with its telemetry off."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

PARTS = ("master", "volume", "filer", "s3")
IDENTITIES = {
    "admin": ["Admin", "Read", "Write", "List"],
    "north": [f"{action}:meters/north/*" for action in ("Read", "Write", "List")],
}


@contextmanager
def seaweedfs():
    """Gives its address. An identity's name is also its access key and its secret. Writes wait for its first 15 s."""
    if not (weed := shutil.which("weed")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("SeaweedFS's `weed` is not on PATH.")
    names = [f"{part}.port{kind}" for part in PARTS for kind in ("", ".grpc")]
    ports = dict(zip(names, _free_ports(len(names)), strict=True))
    with tempfile.TemporaryDirectory() as folder:  # Not pytest's, whose path can be too long for a socket.
        with open(f"{folder}/s3.json", "w") as file:
            identities = [
                {"name": name, "credentials": [{"accessKey": name, "secretKey": name}], "actions": actions}
                for name, actions in IDENTITIES.items()
            ]
            json.dump({"identities": identities}, file)
        options = ports | {
            "dir": folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.peers": "none",
            "master.volumeSizeLimitMB": 64,
            "volume.max": 30,
            "volume.minFreeSpace": "10MiB",
            "filer.localSocket": f"{folder}/filer.sock",
            "s3": "true",
            "s3.config": f"{folder}/s3.json",
            "s3.localSocket": f"{folder}/s3.sock",
            "s3.port.iceberg": 0,
        }
        command = [weed, f"-logdir={folder}", "server", *(f"-{name}={value}" for name, value in options.items())]
        server = subprocess.Popen(command, cwd=folder, env={"HOME": folder})
        try:
            _await_port(server, ports["s3.port"])
            yield f"http://127.0.0.1:{ports['s3.port']}"
        finally:
            server.kill()
            server.wait()
            for part in PARTS:  # It has no option to put these elsewhere.
                Path(f"/tmp/seaweedfs-{part}-grpc-{ports[f'{part}.port.grpc']}.sock").unlink(missing_ok=True)


def _free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [bound.getsockname()[1] for bound in sockets]


def _await_port(server, port):
    give_up = time.monotonic() + 120
    while server.poll() is None and time.monotonic() < give_up:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.1)
    pytest.fail("SeaweedFS did not start.")
