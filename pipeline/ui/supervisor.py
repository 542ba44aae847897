"""Starts the code server, the daemon and the web server, watches them, and ends them all together."""

import logging
import os
import signal
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import grpc
import uvicorn
import yaml
from starlette.applications import Starlette

from loadkin.errors import LoadkinError
from loadkin.ingest.names import INBOX
from loadkin.lake.lake import Lake
from loadkin.lake.lock import locked_if_free
from pipeline.instance import dagster_home, open_instance
from pipeline.partitions import first_day
from pipeline.recovery import LOCATION, close_killed, launched_in_progress
from pipeline.schedules import settings_or_defaults
from pipeline.ui.children import Child, child
from pipeline.ui.news import RunNews
from pipeline.ui.web import HOST, open_workspace, web_app
from resources.lake import LAKE_VARIABLE

WATCH_SECONDS = 2
STARTING_POLL_SECONDS = 0.2

logger = logging.getLogger(__name__)


def serve(lake: Lake, port: int) -> None:
    """Returns once a signal has asked it to stop and every child has ended."""
    lake.read_settings()
    with ExitStack() as stack:
        stop = stack.enter_context(stop_on_signals())
        listener = stack.enter_context(_listen(port))
        if not stack.enter_context(locked_if_free(lake, "ui")):
            raise LoadkinError(
                f"{lake.storage.location()}: `loadkin ui` is already running on this lake.\nUse that one."
            )
        os.environ["DAGSTER_HOME"] = str(dagster_home(lake))  # Else Dagster leaves files in the user's home.
        instance = stack.enter_context(open_instance(lake))
        close_killed(instance, launched_in_progress(instance))
        stack.callback(lambda: close_killed(instance, launched_in_progress(instance)))

        logger.info("Starting Dagster")
        children, workspace_file = _start_children(stack, lake, stop)
        if stop.is_set():
            return
        workspace = stack.enter_context(open_workspace(instance, workspace_file))
        stack.enter_context(_web_server(web_app(workspace, lake), listener))
        print(f"Dagster  http://{HOST}:{port}\nReports  http://{HOST}:{port}/reports/")
        print(f"Inbox    {lake.storage.location(INBOX)}\nCtrl-C stops it.", flush=True)

        news, timing = RunNews(instance), _timing(lake)
        while not stop.wait(WATCH_SECONDS):
            for process in children:
                process.check_alive()
            news.tell()
            if timing != (timing := _timing(lake)):
                logger.info("The schedule, or the day of the first forecast, has changed. Loading it.")
                workspace.reload_code_location(LOCATION)


def _timing(lake: Lake) -> object:
    """What the definitions take from the lake when they load."""
    settings = settings_or_defaults(lake)
    return settings.timezone, settings.schedule, first_day(lake, settings.schedule_zone)


def _start_children(stack: ExitStack, lake: Lake, stop: threading.Event) -> tuple[list[Child], Path]:
    # The path of a socket may be only about 100 characters long, which the lake's own can exceed.
    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="loadkin-")))
    address, workspace_file = str(scratch / "code"), scratch / "workspace.yaml"
    location = {"grpc_server": {"socket": address, "location_name": LOCATION}}
    workspace_file.write_text(yaml.safe_dump({"load_from": [location]}))
    environment = {**os.environ, LAKE_VARIABLE: lake.storage.location(), "PYTHONSAFEPATH": "1"}

    def start(name: str, *arguments: str) -> Child:
        return stack.enter_context(child(name, [*arguments, "--log-level=warning"], environment, dagster_home(lake)))

    code = ("--module-name=pipeline.definitions", f"--working-directory={scratch}", f"--location-name={LOCATION}")
    code_server = start("code server", "dagster", "code-server", "start", f"--socket={address}", *code)
    while not stop.wait(STARTING_POLL_SECONDS) and not _answers(address):
        code_server.check_alive()
    return [code_server, start("daemon", "pipeline.ui.daemon", "run", f"--workspace={workspace_file}")], workspace_file


def _answers(address: str) -> bool:
    if not os.path.exists(address):
        return False
    with grpc.insecure_channel(f"unix:{address}") as channel:
        try:
            grpc.channel_ready_future(channel).result(timeout=WATCH_SECONDS)
        except grpc.FutureTimeoutError:
            return False
    return True


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise LoadkinError(
            f"Port {port} cannot be used ({os.strerror(error.errno or 0).lower()}).\nChoose another with --port."
        ) from error


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    stop = threading.Event()
    # One that was ignored, as `nohup` ignores SIGHUP, stays ignored. A shell ignores SIGINT for its background jobs
    # unasked, though, and whoever sends it to one means it.
    wanted = [signal.SIGINT, signal.SIGTERM] + [signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) != signal.SIG_IGN)
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in wanted}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _web_server(app: Starlette, listener: socket.socket) -> Iterator[None]:
    server = uvicorn.Server(uvicorn.Config(app, log_level="critical", timeout_graceful_shutdown=1))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(timeout=WATCH_SECONDS)
