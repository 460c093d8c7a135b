"""A folder in S3 or a compatible store, set up by the standard `AWS_*` variables."""

import errno
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path

from obstore import exceptions
from obstore.store import S3Store

from couponry.errors import InputError, Unavailable
from couponry.storage.folder import Folder

# Each set of variables is a source of credentials. With none, the library would ask the instance
# metadata service, and so act as the machine's role without being told to.
_CREDENTIALS = (
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
)
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_PATIENCE = timedelta(seconds=20)


@dataclass(frozen=True)
class BucketFolder(Folder):
    bucket: str
    prefix: str
    """Empty, or ends in a slash."""
    store: S3Store = field(compare=False, repr=False)

    @classmethod
    def open(cls, bucket: str, parts: Sequence[str]) -> "BucketFolder":
        if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII):
            raise InputError("S3 is written s3://bucket/prefix, with no key or port in it")
        _check_credentials(bucket)
        store = S3Store(
            bucket,
            client_options={
                "allow_http": _endpoint().startswith("http://"),
                "read_timeout": _PATIENCE,
                "timeout": timedelta(hours=1),  # for a whole file, of any size
            },
            retry_config={"max_retries": 4, "retry_timeout": _PATIENCE},
        )
        return cls(bucket, "".join(f"{part}/" for part in parts), store)

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}".removesuffix("/")

    def __truediv__(self, name: str) -> "BucketFolder":
        return replace(self, prefix=f"{self.prefix}{name}/")

    def folders(self) -> list[str]:
        with self._calling():
            found = self.store.list_with_delimiter(self.prefix)["common_prefixes"]
        return sorted(prefix.removeprefix(self.prefix) for prefix in found)

    def files(self) -> dict[str, int]:
        with self._calling():
            found = self.store.list(self.prefix).collect()
        # A console marks each folder that it makes with an empty object of the same name.
        folders = {file["path"].rpartition("/")[0] for file in found}
        return {
            file["path"].removeprefix(self.prefix): file["size"]
            for file in sorted(found, key=lambda file: file["path"])
            if file["path"].startswith(self.prefix)
            and (file["size"] or file["path"] not in folders)
        }

    def fetch(self, name: str, scratch: Path) -> Path:
        copy = scratch / name
        with self._calling(name):
            chunks = self.store.get(self.prefix + name)  # refuses a name with `..` in it
            copy.parent.mkdir(parents=True, exist_ok=True)
            with copy.open("wb") as file:
                file.writelines(chunks)
        return copy

    def write(self, name: str, data: bytes) -> None:
        with self._calling(name):  # in one piece: the parts of a broken upload would stay, unseen
            self.store.put(self.prefix + name, data, use_multipart=False)

    def delete(self, names: Iterable[str]) -> None:
        with self._calling(), suppress(FileNotFoundError):
            self.store.delete([self.prefix + name for name in names])

    @contextmanager
    def _calling(self, name: str = "") -> Iterator[None]:
        place = f"{self}/{name}".removesuffix("/")
        try:
            yield
        except (exceptions.BaseError, FileNotFoundError, ValueError) as error:
            text = str(error)
            if "NoSuchBucket" in text:
                raise InputError(f"{place}: there is no bucket {self.bucket!r}") from error
            if isinstance(error, FileNotFoundError):
                raise FileNotFoundError(errno.ENOENT, "there is no such file", place) from error
            # The store's own words if it answered, or else the deepest cause.
            said = re.findall(r"<(?:Code|Message)>(.*?)</", text)[:2]
            cause = ": ".join(said or [text.splitlines()[0], *re.findall(r'message: "(.*)"', text)])
            if "redirect without LOCATION" in text:
                raise InputError(f"{place}: set AWS_REGION to the bucket's region") from error
            if isinstance(error, ValueError) or re.search(r"status code: 40[013]", text):
                raise InputError(f"{place} was refused: {cause}") from error
            raise Unavailable(f"{place} cannot be reached: {cause}") from error


def _check_credentials(bucket: str) -> None:
    if not (
        any(all(map(os.environ.get, names)) for names in _CREDENTIALS)
        or os.environ.get("AWS_SKIP_SIGNATURE", "").lower() == "true"
        or os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "false"
    ):
        raise InputError(
            f"s3://{bucket} needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY "
            "(~/.aws is not read), or AWS_EC2_METADATA_DISABLED=false for this machine's role, "
            "or AWS_SKIP_SIGNATURE=true for a public bucket"
        )


def _endpoint() -> str:
    name = next(filter(os.environ.get, _ENDPOINTS), None)
    if name and not re.fullmatch(r"https?://[^\s/]+\S*", os.environ[name]):
        raise InputError(f"{name} must be a URL that starts with https:// or http://")
    return os.environ[name] if name else ""
