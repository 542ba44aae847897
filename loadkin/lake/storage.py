"""The one file-system interface through which a lake is reached, be it a folder or an object store."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from loadkin.errors import LakeError
from loadkin.lake.links import check_link, walk

UNFINISHED_SUFFIX = ".unfinished"
_S3_REMEDY = (
    "Check the address and the credentials (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE), "
    "and AWS_ENDPOINT_URL for a store other than Amazon's."
)


@dataclass(frozen=True)
class Storage:
    """Paths are relative to the lake's root and use forward slashes."""

    fs: fsspec.AbstractFileSystem
    root: str

    @classmethod
    def at(cls, location: str | Path) -> "Storage":
        try:
            fs, root = fsspec.core.url_to_fs(str(location), use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise LakeError(
                f"{location}: this kind of location cannot be opened ({error}).\n"
                "Give a folder, or install Loadkin with its s3 extra for an s3:// address."
            ) from error
        storage = cls(fs, root.rstrip("/"))
        if "s3" in fs.protocol:
            storage._check_bucket()
        return storage

    @property
    def is_local(self) -> bool:
        return "file" in self.fs.protocol

    def path(self, relative: str = "") -> str:
        """The path as `fs` takes it."""
        return f"{self.root}/{relative}".rstrip("/")

    def location(self, relative: str = "") -> str:
        """The path as a user would type it."""
        return self.path(relative) if self.is_local else self.fs.unstrip_protocol(self.path(relative))

    def exists(self, relative: str) -> bool:
        with self._reaching():
            return bool(self.fs.exists(self.path(relative)))

    def read(self, relative: str) -> bytes:
        if self.is_local:
            check_link(self.path(relative))
        with self._reaching():
            return bytes(self.fs.cat_file(self.path(relative)))

    def write(self, relative: str, content: bytes) -> None:
        """A reader sees the whole old file or the whole new one, whenever the writer dies."""
        try:
            if self.is_local:
                _replace_file(Path(self.path(relative)), content)
            else:
                with self._reaching():
                    self.fs.pipe_file(self.path(relative), content)  # An object appears only once it is whole.
        except OSError as error:
            raise LakeError(
                f"{self.location(relative)}: cannot be written ({error.strerror or error}).\n"
                "Free some space or mend the permissions, then run again. What was stored before is unharmed."
            ) from error

    def files(self, folder: str) -> list[str]:
        """Every file at any depth below the folder."""
        with self._reaching():
            return sorted(name.removeprefix(self.root + "/") for name in self.fs.find(self.path(folder)))

    def names(self) -> list[str]:
        """Of the files and folders at the top."""
        with self._reaching():
            return sorted(path.rpartition("/")[2] for path in self.fs.ls(self.root, detail=False))

    def listing(self, folder: str, wanted: Callable[[str], bool]) -> dict[str, dict[str, Any]]:
        """The details of each wanted file below a folder of the user's, by path. Symbolic links are followed.

        A link or a folder that cannot be followed is listed as an empty file, so that reading it tells why.
        """
        if not self.is_local:
            with self._reaching():
                found = self.fs.find(self.path(folder), detail=True)
            files = {name.removeprefix(self.root + "/"): one for name, one in found.items() if one["type"] == "file"}
            return {path: one for path, one in files.items() if wanted(path) and not path.endswith("/")}
        return {path: self._details(path) for path in walk(self.root, folder, wanted)}

    def remove(self, relative: str) -> None:
        """Removes a file or a whole folder, if it is there."""
        with self._reaching(), contextlib.suppress(FileNotFoundError):
            self.fs.rm(self.path(relative), recursive=True)

    def _details(self, relative: str) -> dict[str, Any]:
        with contextlib.suppress(OSError):
            if (details := self.fs.info(self.path(relative)))["type"] == "file":
                return dict(details)
        return {"size": 0}

    def _check_bucket(self) -> None:
        """Left to itself, s3fs takes a bucket that it may not read for an empty one, and makes a mistyped one."""
        bucket, _, prefix = self.root.partition("/")
        try:
            with self._reaching():
                self.fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{prefix}/" if prefix else "", MaxKeys=1)
        except FileNotFoundError as error:
            raise LakeError(
                f'{self.location()}: there is no bucket "{bucket}".\nCreate it first, or mend the address.'
            ) from error
        except OSError as error:
            raise LakeError(f"{self.location()}: the object store refused ({error}).\n{_S3_REMEDY}") from error

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        """The S3 client's own errors are no OSError, and their classes exist only where it is installed."""
        try:
            yield
        except Exception as error:
            if not type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp")):
                raise
            cause = " ".join(str(error).split())[:200]
            raise LakeError(f"{self.location()}: the object store cannot be used ({cause}).\n{_S3_REMEDY}") from error


def _replace_file(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}")
    try:
        with unfinished.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
