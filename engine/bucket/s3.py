"""The S3 client. It uses obstore's blocking calls, which release the GIL; the async ones need asyncio."""

import contextlib
import errno
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import obstore
from obstore.exceptions import BaseError
from obstore.store import S3Store as Client

from engine.arrays import Bytes
from engine.bucket.address import Address
from engine.bucket.credentials import INSTANCE, Keys, find_keys
from engine.bucket.objects import MOST_DELETED_TOGETHER, Cause, Fetched, RequestFailed
from engine.bucket.s3_failures import Failure, diagnose
from engine.errors import Refused

if TYPE_CHECKING:
    from obstore import PutMode
    from obstore.store import ClientConfig, RetryConfig, S3Config, S3Credential

T = TypeVar("T")

# A download fails when nothing arrives for this long, and a small upload when it takes this long.
SILENCE_SECONDS = 8.0
# obstore cannot see an upload's progress, so a larger one gets the time that it would take at this rate.
# That is a quarter of a slow link, since uploads share it.
_SLOWEST_BYTES_PER_SECOND = 50_000
_SMALL_UPLOAD_BYTES = 64 << 10
_LONGEST_DOWNLOAD_SECONDS = 600
# A store works through a batch key by key before it answers.
_DELETE_SECONDS_PER_KEY = 0.03
_PAGE_KEYS = 1000
_DEFAULT_REGION = "us-east-1"
# Enough for a connection that the server has closed, or a passing error. Waiting longer is up to the caller.
_MOST_RETRIES = 2
_RETRIES: "RetryConfig" = {
    "max_retries": _MOST_RETRIES,
    "retry_timeout": timedelta(seconds=1),
    "backoff": {"init_backoff": timedelta(seconds=0.02), "max_backoff": timedelta(seconds=0.2), "base": 2},
}


class S3Store:
    """Implements ObjectStore. `credentials` is a file's path, INSTANCE, or None for the usual places.

    Making one sends no request, and raises Refused if there are no usable credentials.
    """

    def __init__(self, address: Address, credentials: str | None) -> None:
        self.url = address.url
        self._address = address
        self._root = f"{address.prefix}/" if address.prefix else ""
        self._keys = None if credentials == INSTANCE else find_keys(credentials)
        # A daemon leaves its working directory before it reads the file again.
        self._keys_path = credentials and os.path.abspath(credentials)
        self._authorities = _read_authorities(address)
        # Ceph's gateway sends ETags in quotes, but version 16 refuses every If-Match that has them.
        self._wants_bare_etags = False
        self._lock = threading.Lock()
        # obstore fixes timeouts when a client is made, so there is one for each limit on a write, and None for reads.
        self._clients: dict[float | None, Client] = {}
        self._client(None)

    def get(self, key: str, offset: int, length: int) -> Fetched | None:
        def fetch(client: Client) -> Fetched:
            # HTTP has no empty range.
            reply = obstore.get(
                client, self._root + key, options={"range": (offset, offset + max(length, 1))}
            )
            size, etag = reply.meta["size"], reply.meta["e_tag"]
            return Fetched(memoryview(reply.bytes())[:length], size, etag or "")

        result = self._send(fetch)
        if not isinstance(result, Failure):
            return result
        if result.code == "NoSuchKey":
            return None
        if result.status == 416:
            return self._get_past_end(key, offset)
        raise result.error(self.url)

    def put(self, key: str, data: Bytes) -> None:
        self._require(self._upload(key, data, "overwrite"))

    def swap(self, key: str, data: Bytes, etag: str | None) -> str | None:
        if etag is None:
            return self._upload_if(key, data, "create")
        if not self._wants_bare_etags:
            stored = self._upload_if(key, data, {"e_tag": etag})
            # A store that goes by the standard may ignore a bare ETag, so only one that refused a match gets any.
            if stored is not None or (found := self._head(key)) is None or found.etag != etag:
                return stored
        stored = self._upload_if(key, data, {"e_tag": etag.strip('"')})
        if stored is not None:
            self._wants_bare_etags = True
        return stored

    def keys(self) -> Iterator[list[str]]:
        pages: Iterator[Sequence[obstore.ObjectMeta]] = iter(())

        def start(client: Client) -> Sequence["obstore.ObjectMeta"]:
            nonlocal pages
            pages = iter(obstore.list(client, self._address.prefix or None, chunk_size=_PAGE_KEYS))
            return next(pages, [])

        page = self._require(self._send(start))
        while page:
            # Consoles mark a folder with an object named like the prefix itself, which is none of the keys.
            paths = (entry["path"] for entry in page)
            yield [path.removeprefix(self._root) for path in paths if path.startswith(self._root)]
            # A listing that has failed just ends if it is asked again, so this is never repeated.
            page = self._require(self._attempt(lambda: next(pages, [])))

    def delete(self, keys: Sequence[str]) -> None:
        if len(keys) > MOST_DELETED_TOGETHER:
            raise ValueError(f"{len(keys)} keys are too many for one request")
        if keys:
            paths = [self._root + key for key in keys]
            seconds = SILENCE_SECONDS + _DELETE_SECONDS_PER_KEY * _size_class(len(keys), smallest=16)
            self._require(self._send(lambda client: obstore.delete(client, paths), seconds))

    def _get_past_end(self, key: str, offset: int) -> Fetched:
        """Returns an empty range with the object's size and ETag, which the refusal of a range does not tell."""
        found = self._head(key)
        if found is None or found.object_bytes > offset:
            raise RequestFailed(
                Cause.NO_ANSWER, f"{self.url}: an object changed while it was read; try again"
            )
        return found

    def _head(self, key: str) -> Fetched | None:
        """Returns an empty range with the size and the ETag. A missing bucket looks like a missing object here."""
        result = self._send(lambda client: obstore.head(client, self._root + key))
        if isinstance(result, Failure) and result.status == 404:
            return None
        found = self._require(result)
        return Fetched(b"", found["size"], found["e_tag"] or "")

    def _upload_if(self, key: str, data: Bytes, condition: "PutMode") -> str | None:
        # MinIO hangs up after a refusal, which may reset the next request on that connection. obstore repeats reads
        # and plain uploads after a reset, but not these.
        for _ in range(1 + _MOST_RETRIES):
            result = self._upload(key, data, condition)
            if not (isinstance(result, Failure) and result.is_broken_connection):
                break
        # S3 answers If-Match on a missing object with 404. Its 409 is no refusal: it asks for another try.
        if isinstance(result, Failure) and (result.status == 412 or result.code == "NoSuchKey"):
            return None
        return self._require(result)

    def _upload(self, key: str, data: Bytes, mode: "PutMode") -> str | Failure:
        body = memoryview(data).cast("B") if len(data) else b""
        excess_bytes = _size_class(len(body), _SMALL_UPLOAD_BYTES) - _SMALL_UPLOAD_BYTES

        def upload(client: Client) -> str:
            return obstore.put(client, self._root + key, body, mode=mode, use_multipart=False)["e_tag"] or ""

        return self._send(upload, SILENCE_SECONDS + excess_bytes / _SLOWEST_BYTES_PER_SECOND)

    def _send(self, request: Callable[[Client], T], write_seconds: float | None = None) -> T | Failure:
        """Sends a request, and once more if it was denied and the keys have been replaced since."""
        keys, client = self._keys, self._client(write_seconds)
        result = self._attempt(lambda: request(client))
        if isinstance(result, Failure) and result.diagnosis.cause is Cause.DENIED and self._keys != keys:
            client = self._client(write_seconds)
            return self._attempt(lambda: request(client))
        return result

    def _attempt(self, request: Callable[[], T]) -> T | Failure:
        """Runs a request. A failure is returned, so that obstore's exception is not even the context of another."""
        try:
            return request()
        except (BaseError, OSError, ValueError) as error:
            failure = diagnose(str(error), self._address.bucket, self._address.prefix)
        # A store that denies a large upload may hang up on it, and then the denial never arrives.
        if failure.diagnosis.cause is Cause.DENIED or failure.status is None:
            self._reread_keys()
        return failure

    def _require(self, result: T | Failure) -> T:
        if isinstance(result, Failure):
            raise result.error(self.url)
        return result

    def _reread_keys(self) -> None:
        # A pipe can be read only once.
        if self._keys is None or (self._keys_path and not os.path.isfile(self._keys_path)):
            return
        # A file that is being rewritten leaves the old keys in use until the next denial.
        with self._lock, contextlib.suppress(Refused):
            if (keys := find_keys(self._keys_path)) != self._keys:
                self._keys = keys
                self._clients.clear()

    def _client(self, write_seconds: float | None) -> Client:
        with self._lock:
            if write_seconds not in self._clients:
                options = _client_options(write_seconds, self._authorities)
                self._clients[write_seconds] = _new_client(self._address, self._keys, options)
            return self._clients[write_seconds]


def _size_class(size: int, smallest: int) -> int:
    """Rounds up coarsely, so that few clients, each with connections of its own, serve all sizes."""
    while smallest < size:
        smallest *= 4
    return smallest


def _read_authorities(address: Address) -> bytes | None:
    """Returns the certificates to trust besides the system's, from the variable that Amazon's tools use."""
    path = os.environ.get("AWS_CA_BUNDLE")
    if not path or (address.endpoint or "").startswith("http://"):
        return None
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise Refused(
            errno.EINVAL, f"cannot read {path}, which AWS_CA_BUNDLE names: {error.strerror}"
        ) from None


def _client_options(write_seconds: float | None, authorities: bytes | None) -> "ClientConfig":
    options: ClientConfig = {
        # The scheme of the endpoint decides.
        "allow_http": True,
        "connect_timeout": timedelta(seconds=SILENCE_SECONDS),
        "timeout": timedelta(seconds=write_seconds or _LONGEST_DOWNLOAD_SECONDS),
    }
    if write_seconds is None:
        options["read_timeout"] = timedelta(seconds=SILENCE_SECONDS)
    if authorities:
        options["root_certificate"] = authorities
    return options


def _new_client(address: Address, keys: Keys | None, options: "ClientConfig") -> Client:
    region = address.region or _DEFAULT_REGION
    domain = "amazonaws.com.cn" if region.startswith("cn-") else "amazonaws.com"
    endpoint = address.endpoint or f"https://s3.{region}.{domain}"
    # obstore takes whatever is not set here from an AWS_* variable, so even its defaults are spelled out.
    config: S3Config = {
        "endpoint": endpoint,
        "aws_endpoint_url_s3": endpoint,
        "region": region,
        "virtual_hosted_style_request": False,
        "s3_express": False,
        "conditional_put": "etag",
        "skip_signature": False,
        "unsigned_payload": False,
        "disable_bulk_delete": False,
    }
    with contextlib.suppress(BaseError, ValueError):
        return Client(
            address.bucket,
            config=config,
            client_options=options,
            retry_config=_RETRIES,
            credential_provider=_provider(keys) if keys else None,
        )
    raise Refused(
        errno.EINVAL, "an AWS_* variable has a value that the S3 client cannot use; correct or unset it"
    )


def _provider(keys: Keys) -> Callable[[], "S3Credential"]:
    """Returns a callback for the keys, since as settings they would be mixed with a token from the environment."""
    return lambda: {
        "access_key_id": keys.key_id,
        "secret_access_key": keys.secret,
        "token": keys.token,
        "expires_at": None,
    }
