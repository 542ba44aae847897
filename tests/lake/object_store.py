"""What the tests of S3 lakes share: a client that reaches only the test's server, and a table to write."""

import os

import fsspec
import pandas as pd
import s3fs

from loadkin.schemas.table import TEXT, Column, Table

NOTES = Table("notes", "", (Column("text", TEXT, ""),))


def note(lake, text):
    """Reads, then writes, so a note is lost if two do it at once."""
    lake.write(NOTES, pd.DataFrame({"text": [*lake.read(NOTES).text, text]}))


def use_store(monkeypatch, folder, endpoint, key):
    """Dummy credentials, the local endpoint, and none of the machine's own AWS settings or its metadata service."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    environment = {
        "AWS_ACCESS_KEY_ID": key,
        "AWS_SECRET_ACCESS_KEY": key,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": "1",
        "no_proxy": "127.0.0.1",
        "XDG_STATE_HOME": str(folder),  # Where the lock and Dagster's instance go.
    } | dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"], str(folder / "none"))
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(fsspec.config, "conf", {})
    s3fs.S3FileSystem.clear_instance_cache()
