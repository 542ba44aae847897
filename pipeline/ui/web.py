"""The web application: Dagster's own, with the lake's reports beside it.

The command `dagster-webserver` can neither serve other pages nor check the host name, so this module, and no other,
builds on what Dagster does not promise to keep.
"""

import mimetypes
from pathlib import Path

import dagster as dg
from dagster._core.workspace.context import WorkspaceProcessContext
from dagster._core.workspace.load_target import WorkspaceFileTarget
from dagster_webserver.app import create_app_from_workspace_process_context
from starlette.applications import Starlette
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route

from loadkin.lake.lake import Lake

HOST = "127.0.0.1"


def open_workspace(instance: dg.DagsterInstance, workspace_file: Path) -> WorkspaceProcessContext:
    return WorkspaceProcessContext(instance, WorkspaceFileTarget(paths=[str(workspace_file)]), version=dg.__version__)


def web_app(workspace: WorkspaceProcessContext, lake: Lake) -> Starlette:
    app = create_app_from_workspace_process_context(workspace)
    app.router.routes[:0] = report_routes(lake)
    # The UI has no login, so a web page must not reach it by pointing its own host name at this machine.
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"])
    return app


def report_routes(lake: Lake) -> list[Route]:
    def page(request: Request) -> Response:
        backtest = request.path_params.get("backtest")
        folder = ["backtests", backtest] if backtest else []
        parts = [*folder, "reports", *(request.path_params["file"] or "index.html").split("/")]
        if not any(not part or part.startswith(".") or "\\" in part for part in parts):
            try:
                content = lake.storage.read("/".join(parts))
            except (OSError, ValueError):
                pass
            else:
                headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
                return Response(content, media_type=mimetypes.guess_type(parts[-1])[0], headers=headers)
        return PlainTextResponse("There is no such report. A run writes /reports/index.html.", 404)

    return [
        Route("/reports", lambda request: RedirectResponse("/reports/")),
        Route("/reports/{file:path}", page),
        Route("/backtests/{backtest}/reports/{file:path}", page),
    ]
