"""A folder in S3 or a compatible store.

A file over 5 MiB is uploaded and downloaded in parts, and an upload appears whole or not at all.
Each request is tried three times. An attempt ends after 20 seconds of silence, or after 5 minutes
for an upload.
"""

import errno
import io
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from boto3.exceptions import Boto3Error
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import BotoCoreError, ClientError

from couponry.errors import InputError, Unavailable
from couponry.storage.folder import Folder, local_path
from couponry.storage.s3_clients import S3Clients

_READ_SECONDS = 20.0
_WRITE_SECONDS = 300.0
"""On a slow link, the answer comes long after the last byte was handed to the network."""
_PART_BYTES = 5 * 2**20
_IN_PARTS = TransferConfig(_PART_BYTES + 1, max_concurrency=4, multipart_chunksize=_PART_BYTES)


@dataclass(frozen=True)
class BucketFolder(Folder):
    bucket: str
    prefix: str
    """The start of every key in the folder. It is empty, or ends in a slash."""
    clients: S3Clients = field(compare=False, repr=False)

    @classmethod
    def open(cls, bucket: str, parts: Sequence[str]) -> "BucketFolder":
        if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII):
            raise InputError("S3 is written s3://bucket/prefix, with no key or port in it")
        return cls(bucket, "".join(f"{part}/" for part in parts), S3Clients(bucket))

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}".removesuffix("/")

    def __truediv__(self, name: str) -> "BucketFolder":
        return replace(self, prefix=f"{self.prefix}{name}/")

    def folders(self) -> list[str]:
        found = self._list("CommonPrefixes", Delimiter="/")
        return sorted(filter(None, (one["Prefix"][len(self.prefix) : -1] for one in found)))

    def files(self) -> dict[str, int]:
        # Consoles and Hadoop mark folders with empty objects, such as `logs/` and `logs_$folder$`.
        return {
            one["Key"].removeprefix(self.prefix): one["Size"]
            for one in sorted(self._list("Contents"), key=lambda one: one["Key"])
            if one["Size"] and not one["Key"].endswith("/")
        }

    def fetch(self, name: str, scratch: Path) -> Path:
        if not (copy := local_path(scratch, name)):
            raise InputError(f"{self}/{name} was refused: a key with `..` in it is not read")
        with self._client(name) as client:
            found = client.get_object(Bucket=self.bucket, Key=self.prefix + name)
            with closing(found["Body"]) as body:
                copy.parent.mkdir(parents=True, exist_ok=True)
                if found["ContentLength"] > _PART_BYTES:  # a part that breaks off is asked again
                    client.download_file(self.bucket, self.prefix + name, copy, Config=_IN_PARTS)
                else:
                    with copy.open("wb") as file:
                        shutil.copyfileobj(body, file)
        return copy

    def write(self, name: str, data: bytes | Path) -> None:
        source = data.open("rb") if isinstance(data, Path) else io.BytesIO(data)
        with source, self._client(name, _WRITE_SECONDS) as client:
            client.upload_fileobj(source, self.bucket, self.prefix + name, Config=_IN_PARTS)

    def delete(self, names: Iterable[str]) -> None:
        for name in names:  # some stores cannot delete in bulk
            with suppress(FileNotFoundError), self._client(name) as client:
                client.delete_object(Bucket=self.bucket, Key=self.prefix + name)

    def _list(self, kind: str, **options: str) -> list[dict[str, Any]]:
        with self._client() as client:
            paginator = client.get_paginator("list_objects_v2")
            pages = paginator.paginate(Bucket=self.bucket, Prefix=self.prefix, **options)
            return [entry for page in pages for entry in page.get(kind, ())]

    @contextmanager
    def _client(self, name: str = "", seconds: float | None = None) -> Iterator[Any]:
        """Yield a client, and turn its errors into ours."""
        location = f"{self}/{name}".removesuffix("/")
        try:
            yield self.clients.get(seconds or _READ_SECONDS)
        except ClientError as error:
            said, status = error.response["Error"], error.response["ResponseMetadata"]
            cause = ": ".join(filter(None, (said.get("Code"), said.get("Message"))))
            if said.get("Code") == "NoSuchBucket":
                raise InputError(f"{location}: there is no bucket {self.bucket!r}") from error
            if status["HTTPStatusCode"] == 404:
                raise FileNotFoundError(errno.ENOENT, "there is no such file", location) from error
            if status["HTTPStatusCode"] in (301, 400, 401, 403):
                raise InputError(f"{location} was refused: {cause}") from error
            raise Unavailable(f"{location} cannot be reached: {cause}") from error
        except (BotoCoreError, Boto3Error) as error:
            cause = str(getattr(error, "kwargs", {}).get("error", error))  # the network's own words
            raise Unavailable(f"{location} cannot be reached: {cause}") from error
