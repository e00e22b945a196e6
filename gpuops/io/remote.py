"""Files and Zarr stores at an http or s3 URL, through obstore."""

import base64
import contextlib
import datetime
import io
import os
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, cast
from urllib.parse import unquote, urlsplit

from gpuops.core.errors import FileFault
from gpuops.io.extras import library
from gpuops.io.slices import Slices

_SCHEMES = ("http://", "https://", "s3://")
_BUFFER_BYTES = 2**16
TIME_OUT = datetime.timedelta(seconds=60)
RETRIES = 4


class Url(str):
    """A URL whose text lacks the password and the query, so that no message can show them."""

    whole: str

    def __new__(cls, whole: str) -> "Url":
        parts = urlsplit(whole)
        shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        url = super().__new__(cls, shown)
        url.whole = whole
        return url

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (self.whole,)

    @property
    def name(self) -> str:
        return os.path.basename(unquote(self))

    @property
    def is_store(self) -> bool:
        return ".zarr" in self.lower()


def path_or_url(text: str) -> str:
    if isinstance(text, Url | Slices):
        return text
    return Url(text) if text.lower().startswith(_SCHEMES) else os.path.expanduser(text)


def _store_at(url: Url, path: str) -> Any:
    stores, parts = library("obstore.store", "remote"), urlsplit(url.whole)
    options: dict[str, Any] = {
        "client_options": {"timeout": TIME_OUT, "allow_http": True},
        "retry_config": {"max_retries": RETRIES, "retry_timeout": RETRIES * TIME_OUT},
    }
    login, _, host = parts.netloc.rpartition("@")
    if login and parts.scheme != "s3":
        token = base64.b64encode(unquote(login).encode()).decode()
        options["client_options"]["default_headers"] = {"Authorization": f"Basic {token}"}
    if parts.scheme != "s3":
        return stores.HTTPStore.from_url(parts._replace(netloc=host, path=path).geturl(), **options)
    # Without keys, the library would wait for a cloud machine's own service to give some.
    if not {"AWS_ACCESS_KEY_ID", "AWS_SKIP_SIGNATURE"} & os.environ.keys():
        options["skip_signature"] = True
    return stores.S3Store(parts.hostname, prefix=unquote(path).strip("/") or None, **options)


@contextlib.contextmanager
def fetching(url: Url) -> Iterator[None]:
    """Turn the library's errors into a file's fault.

    Only their gist is kept, as they hold the URL.
    """
    try:
        yield
    except (FileFault, ImportError, MemoryError):
        raise
    except Exception as error:
        text = str(error).partition("\n\nDebug source")[0]
        parts = urlsplit(url.whole)
        for secret in filter(None, (parts.query, parts.password)):
            text = text.replace(secret, "...").replace(unquote(secret), "...")
        gist = " ".join(re.sub(r"\S+://\S+", "the URL", text).split())
        raise FileFault(f"it cannot be fetched: {gist[:300] or type(error).__name__}") from None


def zarr_store(url: Url) -> Any:
    store = _store_at(url, urlsplit(url.whole).path)
    return library("zarr.storage", "zarr").ObjectStore(store, read_only=True)


def _store_and_key(url: Url) -> tuple[Any, str]:
    folder, _, name = urlsplit(url.whole).path.rstrip("/").rpartition("/")
    return _store_at(url, folder), unquote(name)


def size_and_time(url: Url) -> tuple[int, int]:
    """The size and the time of a file. A store has neither, since its chunks cannot be listed."""
    if url.is_store:
        return 0, 0
    with fetching(url):
        store, key = _store_and_key(url)
        facts = store.head(key)
    return facts["size"], int(facts["last_modified"].timestamp()) * 10**9


class _Ranges(io.RawIOBase):
    """A remote file, of which each read is a request for those bytes alone."""

    def __init__(self, url: Url) -> None:
        self._url, self._at, (self._size, _) = url, 0, size_and_time(url)
        self._store, self._key = _store_and_key(url)
        self.name = url.name

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self._size - self._at)
        if count <= 0:
            return 0
        with fetching(self._url):
            data = self._store.get_range(self._key, start=self._at, length=count)
        buffer[: len(data)] = memoryview(data)
        self._at += len(data)
        return len(data)


def open_file(path: str) -> BinaryIO:
    if isinstance(path, Url):
        return cast(BinaryIO, io.BufferedReader(_Ranges(path), _BUFFER_BYTES))
    return open(path, "rb")
