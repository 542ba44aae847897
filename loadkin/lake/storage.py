"""The one file-system interface through which a lake is reached, be it a folder or an object store."""

import contextlib
import io
import os
import shutil
import stat
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import fsspec

from loadkin.errors import LakeError
from loadkin.fingerprint import digest, file_digest
from loadkin.lake.bucket import Bucket
from loadkin.lake.lease import Lease, held_lease
from loadkin.lake.links import check_link, walk

UNFINISHED_SUFFIX = ".unfinished"
_BYTES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Storage:
    """Paths are relative to the lake's root and use forward slashes."""

    fs: fsspec.AbstractFileSystem
    root: str
    fenced: bool = True
    """False for files that are named by their content, which do no harm however late they are written."""

    @classmethod
    def at(cls, location: str | Path) -> "Storage":
        # Else s3fs asks each object's size before it reads it, and may join pieces of two versions of a large one.
        one_request = {"max_concurrency": 1} if str(location).startswith(("s3://", "s3a://")) else {}
        try:
            fs, root = fsspec.core.url_to_fs(str(location), use_listings_cache=False, **one_request)
        except (ImportError, ValueError) as error:
            raise LakeError(
                f"{location}: this kind of location cannot be opened ({error}).\n"
                "Give a folder, or install Loadkin with its s3 extra for an s3:// address."
            ) from error
        storage = cls(fs, root.rstrip("/"))
        if storage.bucket:
            storage.bucket.check()
        return storage

    @cached_property
    def is_local(self) -> bool:
        return "file" in self.fs.protocol

    @property
    def bucket(self) -> Bucket | None:
        return Bucket(self.fs, self.root) if "s3" in self.fs.protocol else None

    @property
    def lease(self) -> Lease | None:
        """While this process has one, every write and removal is checked against it."""
        return held_lease(self.bucket) if self.fenced else None

    def path(self, relative: str = "") -> str:
        """The path as `fs` takes it."""
        return f"{self.root}/{relative}".rstrip("/")

    def location(self, relative: str = "") -> str:
        """The path as a user would type it."""
        return self.path(relative) if self.is_local else self.fs.unstrip_protocol(self.path(relative))

    def exists(self, relative: str) -> bool:
        return self.bucket.exists(relative) if self.bucket else bool(self.fs.exists(self.path(relative)))

    def read(self, relative: str) -> bytes:
        if self.bucket:
            return self.bucket.read(relative)
        if self.is_local:
            check_link(self.path(relative))
        return bytes(self.fs.cat_file(self.path(relative)))

    def checksum(self, relative: str) -> str:
        if not self.is_local:
            return digest(self.read(relative))
        with Path(self.path(relative)).open("rb") as file:
            return file_digest(file)

    def write(self, relative: str, content: bytes | IO[bytes]) -> None:
        """A reader sees the whole old file or the whole new one, whenever the writer dies."""
        try:
            if self.is_local:
                _replace_file(Path(self.path(relative)), io.BytesIO(content) if isinstance(content, bytes) else content)
                return
            content = content if isinstance(content, bytes) else content.read()
            if self.bucket:
                (self.lease or self.bucket).write(relative, content)
            else:
                self.fs.pipe_file(self.path(relative), content)
        except OSError as error:
            raise LakeError(
                f"{self.location(relative)}: cannot be written ({error.strerror or error}).\n"
                "Free some space or mend the permissions, then run again. What was stored before is unharmed."
            ) from error

    def make_folder(self, relative: str) -> None:
        if not self.bucket:  # A bucket has no folders, and s3fs would try to create the bucket itself.
            self.fs.makedirs(self.path(relative), exist_ok=True)

    def files(self, folder: str) -> list[str]:
        """Every file at any depth below the folder."""
        if self.bucket:
            return sorted(path for path in self.bucket.listing(folder) if not path.endswith("/"))
        return sorted(name.removeprefix(self.root + "/") for name in self.fs.find(self.path(folder)))

    def names(self) -> list[str]:
        """Returns the names of the files and folders at the top."""
        if self.bucket:
            return self.bucket.names()
        return sorted(path.rpartition("/")[2] for path in self.fs.ls(self.root, detail=False))

    def listing(self, folder: str, wanted: Callable[[str], bool]) -> dict[str, dict[str, Any]]:
        """The details of each wanted file below a folder of the user's, by path. Symbolic links are followed.

        A link or a folder that cannot be followed is listed as an empty file, so that reading it tells why.
        """
        if self.is_local:
            return {path: self._details(path) for path in walk(self.root, folder, wanted)}
        files = (
            self.bucket.listing(folder) if self.bucket else {file: self._details(file) for file in self.files(folder)}
        )
        return {path: file for path, file in files.items() if wanted(path) and not path.endswith("/")}

    def remove(self, relative: str) -> None:
        """Removes a file or a whole folder, if it is there."""
        if not self.bucket:
            with contextlib.suppress(FileNotFoundError):
                self.fs.rm(self.path(relative), recursive=True)
            return
        for path in self.bucket.listing(relative) or [relative]:
            if self.lease:
                self.lease.check()
            self.bucket.delete(path)

    def _details(self, relative: str) -> dict[str, Any]:
        with contextlib.suppress(OSError):
            if self.is_local:  # As fsspec gives them, but quicker.
                if stat.S_ISREG((status := os.stat(self.path(relative))).st_mode):
                    created = getattr(status, "st_birthtime", status.st_ctime)
                    return {"size": status.st_size, "created": created, "mtime": status.st_mtime}
            elif (details := self.fs.info(self.path(relative)))["type"] == "file":
                return dict(details)
        return {"size": 0}


def _replace_file(path: Path, content: IO[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}")
    try:
        with unfinished.open("wb") as file:
            shutil.copyfileobj(content, file, _BYTES_AT_ONCE)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
