"""A lake in S3, on moto's server, which the tests can make answer as other stores do."""

import logging
import threading
from urllib.parse import parse_qs

import boto3
import pandas as pd
import pytest
import s3fs
from moto.core import enable_iam_authentication
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from loadkin.errors import LakeError
from loadkin.lake.bucket import Bucket
from loadkin.lake.lake import Lake
from loadkin.lake.lock import locked
from pipeline.cli import main
from tests.compute.small_lake import latest_forecast, lay_meters, run_to_forecast
from tests.lake.object_store import NOTES, note, use_store

pytestmark = pytest.mark.service


class Store:
    def __init__(self):
        self.app = DomainDispatcherApplication(create_backend_app)

    def __call__(self, request, respond):
        return self.app(request, respond)


def refusal(request, respond, status, code):
    respond(status, [("Content-Type", "application/xml")])
    body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
    return [] if request["REQUEST_METHOD"] == "HEAD" else [body.encode()]


def only_below_north(app, outside):
    """Notes and refuses all else, and like Amazon it does not let on that a key is missing."""

    def answer(request, respond):
        listed = parse_qs(request["QUERY_STRING"]).get("prefix", [""])[0]
        if not f"{request['PATH_INFO'].rstrip('/')}/{listed}".startswith("/meters/north/"):
            outside.append((request["REQUEST_METHOD"], request["PATH_INFO"], listed))
            return refusal(request, respond, "403 Forbidden", "AccessDenied")
        heads = []
        body = list(app(request, lambda *head: heads.append(head)))
        if heads[0][0].startswith("404"):
            return refusal(request, respond, "403 Forbidden", "AccessDenied")
        respond(*heads[0])
        return body

    return answer


@pytest.fixture(scope="module")
def server():
    server = make_server("127.0.0.1", 0, Store(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()


@pytest.fixture(autouse=True)
def s3(server, monkeypatch, tmp_path):
    use_store(monkeypatch, tmp_path, endpoint := f"http://127.0.0.1:{server.port}", "dummy")
    client = boto3.Session().client("s3", endpoint_url=endpoint)
    client.create_bucket(Bucket="meters")
    yield client
    s3fs.S3FileSystem.clear_instance_cache()


def test_a_lake_in_a_bucket_gives_the_forecasts_of_a_folder_and_needs_only_its_prefix(
    s3, server, tmp_path, capsys, monkeypatch
):
    outside = []
    monkeypatch.setattr(server.app, "app", only_below_north(server.app.app, outside))
    assert main(["init", "--lake", "s3://meters/north"]) == 0
    bucket, folder = (
        lay_meters(where, 'forecast.method = "profile"') for where in ("s3://meters/north", tmp_path / "lake")
    )
    assert main(["run", "--lake", "s3://meters/north"]) == 0
    pd.testing.assert_frame_equal(latest_forecast(bucket), run_to_forecast(folder), check_exact=True)
    assert "s3://meters/north/reports/index.html" in capsys.readouterr().out
    assert b"<html" in s3.get_object(Bucket="meters", Key="north/reports/index.html")["Body"].read()
    s3.put_object(Bucket="meters", Key="north/inbox/late.csv", Body=b"meter_id,timestamp,kwh\n")
    assert main(["status", "--lake", "s3://meters/north"]) == 0
    assert "late.csv" in capsys.readouterr().out
    assert outside == []


@pytest.mark.parametrize("conditions", ["ignored", "refused"])
def test_a_store_without_conditional_writes_still_serves_one_machine(server, monkeypatch, caplog, conditions):
    app = server.app.app

    def answer(request, respond):
        given = [request.pop(header, None) for header in ("HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH")]
        if any(given) and conditions == "refused":
            return refusal(request, respond, "501 Not Implemented", "NotImplemented")
        return app(request, respond)

    monkeypatch.setattr(server.app, "app", answer)
    lake = Lake.open(f"s3://meters/{conditions}", create=True)
    with caplog.at_level(logging.WARNING), locked(lake):
        note(lake, "kept")
    assert "Start all runs of this lake on one machine" in caplog.text
    assert list(lake.read(NOTES).text) == ["kept"]
    assert lake.storage.files(".lease") == []


def test_listing_and_removing_go_past_the_first_page_and_keep_to_their_folder(monkeypatch):
    page = Bucket._page
    monkeypatch.setattr(Bucket, "_page", lambda self, prefix, **more: page(self, prefix, **{"MaxKeys": 2} | more))
    storage, inside = Lake.open("s3://meters/paged", create=True).storage, ["a/1", "a/2", "a/b/3", "a/b/[4]", "a/c"]
    for path in (*inside, "ab/1", "a.csv"):
        storage.write(path, b"x")
    assert storage.files("a") == inside
    assert storage.names() == ["a", "a.csv", "ab", "format.json"]
    storage.remove("a")
    storage.remove("a.csv")
    assert storage.files("") == ["ab/1", "format.json"]
    assert storage.exists("ab") and not storage.exists("a")


def test_a_mistyped_bucket_is_named_and_not_created(s3):
    with pytest.raises(LakeError, match='there is no bucket "metres"'):
        Lake.open("s3://metres/north", create=True)
    assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == ["meters"]


def test_missing_credentials_are_named(monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(LakeError, match=r"(?s)Unable to locate credentials.*AWS_ACCESS_KEY_ID"):
        Lake.open("s3://meters/north")


def test_refused_credentials_do_not_pass_for_an_empty_bucket():
    with enable_iam_authentication(), pytest.raises(LakeError, match=r"(?s)refused.*AWS_ACCESS_KEY_ID"):
        Lake.open("s3://meters/north")


def test_a_store_that_is_down_is_a_plain_error(monkeypatch, closed_port):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed_port}")
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    with pytest.raises(LakeError, match=r"(?s)Could not connect.*AWS_ENDPOINT_URL"):
        Lake.open("s3://meters/north")
