"""A lake's prefix in an S3 bucket, reached by requests that credentials for that prefix alone may make.

Left to itself, s3fs asks about the whole bucket, makes a mistyped one, and takes one that it may not read for empty.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Any

import fsspec

from loadkin.errors import LakeError

_REMEDY = (
    "Check the address and the credentials (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE), "
    "and AWS_ENDPOINT_URL for a store other than Amazon's."
)
# Amazon gives the second while another write of the key is under way, and the third if the key has gone.
_CONDITION_FAILED = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


@dataclass(frozen=True)
class Version:
    etag: str
    age_seconds: float
    """Since it was written. Both times are the store's own, so the clocks of its clients do not matter."""


@dataclass(frozen=True)
class Bucket:
    """Paths are relative to the lake's root."""

    fs: fsspec.AbstractFileSystem
    root: str

    @property
    def location(self) -> str:
        return f"s3://{self.root}"

    def check(self) -> None:
        try:
            self._page(self._key(""), MaxKeys=1)
        except FileNotFoundError as error:
            raise LakeError(
                f'{self.location}: there is no bucket "{self._name}".\nCreate it first, or mend the address.'
            ) from error
        except OSError as error:
            raise LakeError(f"{self.location}: the object store refused ({error}).\n{_REMEDY}") from error

    def exists(self, path: str) -> bool:
        """Says whether the path exists as an object, or as a folder with something in it."""
        if not path:  # As a folder first, since the root's bare name lies outside the prefix.
            return self._has_below(path) or self._is_listed(path)
        return self._is_listed(path) or self._has_below(path)

    def read(self, path: str) -> bytes:
        with self._reaching(), self._telling_absence(path):
            return bytes(self.fs.cat_file(f"{self.root}/{path}"))

    def version(self, path: str) -> Version | None:
        try:
            with self._telling_absence(path):
                head = self._call("head_object", Key=self._key(path))
        except FileNotFoundError:
            return None
        now = parsedate_to_datetime(head["ResponseMetadata"]["HTTPHeaders"]["date"])
        return Version(head["ETag"], (now - head["LastModified"]).total_seconds())

    def write(self, path: str, content: bytes, **condition: str) -> None:
        """An object appears only once it is whole."""
        with self._reaching():
            self.fs.pipe_file(f"{self.root}/{path}", content, **condition)

    def write_if(self, path: str, content: bytes, unchanged: Version | None) -> bool:
        """Writes only over that version, or with None only where there is no object, and says whether it did.

        s3fs sends 100 MiB or more in parts, and then leaves the condition out.
        """
        try:
            self.write(path, content, **({"IfMatch": unchanged.etag} if unchanged else {"IfNoneMatch": "*"}))
        except OSError as error:
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code == "NotImplemented":
                raise NotImplementedError("The store has no conditional writes.") from error
            if code not in _CONDITION_FAILED:
                raise
            return False
        return True

    def delete(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._call("delete_object", Key=self._key(path))

    def listing(self, folder: str) -> dict[str, dict[str, Any]]:
        """The details of every object at any depth below the folder, by path."""
        return {
            entry["Key"].removeprefix(self._key("")): entry | {"size": entry["Size"]}
            for page in self._pages(self._folder_key(folder))
            for entry in page.get("Contents", [])
        }

    def names(self) -> list[str]:
        """Returns the names of the objects and folders at the top."""
        keys = [
            entry[field]
            for page in self._pages(self._key(""), Delimiter="/")
            for kind, field in (("Contents", "Key"), ("CommonPrefixes", "Prefix"))
            for entry in page.get(kind, [])
        ]
        return sorted({key.removeprefix(self._key("")).rstrip("/") for key in keys} - {""})

    @property
    def _name(self) -> str:
        return self.root.partition("/")[0]

    def _key(self, path: str) -> str:
        return f"{self.root}/{path}".partition("/")[2]

    def _folder_key(self, folder: str) -> str:
        return self._key(folder.rstrip("/") + "/" if folder else "")

    def _is_listed(self, path: str) -> bool:
        key = self._key(path).rstrip("/")
        return any(entry["Key"] == key for entry in self._page(key, MaxKeys=1).get("Contents", []))

    def _has_below(self, folder: str) -> bool:
        return bool(self._page(self._folder_key(folder), MaxKeys=1).get("Contents"))

    def _pages(self, prefix: str, **options: Any) -> Iterator[dict[str, Any]]:
        yield (page := self._page(prefix, **options))
        while page.get("IsTruncated"):
            yield (page := self._page(prefix, ContinuationToken=page["NextContinuationToken"], **options))

    def _page(self, prefix: str, **options: Any) -> dict[str, Any]:
        return self._call("list_objects_v2", Prefix=prefix, **options)

    def _call(self, request: str, **arguments: Any) -> dict[str, Any]:
        with self._reaching():
            return dict(self.fs.call_s3(request, Bucket=self._name, **arguments))

    @contextlib.contextmanager
    def _telling_absence(self, path: str) -> Iterator[None]:
        """To those who may not list the whole bucket, Amazon can answer "access denied" for a key that is not there."""
        try:
            yield
        except PermissionError as error:
            if self._is_listed(path):
                raise
            raise FileNotFoundError(f"{self.location}/{path}") from error

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        """The S3 client's own errors are no OSError, and their classes exist only where it is installed."""
        try:
            yield
        except Exception as error:
            if not type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp")):
                raise
            cause = " ".join(str(error).split())[:200]
            raise LakeError(f"{self.location}: the object store cannot be used ({cause}).\n{_REMEDY}") from error
