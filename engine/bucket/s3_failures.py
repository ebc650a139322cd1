"""Tells from obstore's errors what went wrong, and says it in plain words.

obstore gives the server's status and error code only inside the text of an exception. That text also holds the
body of the reply, in which S3 repeats the key id and the session token, so none of it is passed on.
"""

import re
from typing import NamedTuple

from engine.bucket.objects import Cause, RequestFailed

_REQUEST = re.compile(r"Error performing [A-Z]+ (\S+) in ")
_STATUS = re.compile(r"non-2xx status code: (\d{3})")
# The second form is that of one key's error in the reply to a batch delete.
_CODE = re.compile(r"<Code>\s*([\w.]+)\s*</Code>|DeleteObjects request failed .*\(code: ([\w.]+)\)")


class _Diagnosis(NamedTuple):
    cause: Cause
    advice: str


_KEY_ID = _Diagnosis(Cause.DENIED, "the store does not know the access key id; check the credentials")
_SECRET = _Diagnosis(Cause.DENIED, "the secret key does not match the access key id; check the credentials")
_DENIED = _Diagnosis(
    Cause.DENIED,
    "access is denied; the credentials must allow getting, putting, deleting and listing objects",
)
_TOKEN = _Diagnosis(Cause.DENIED, "the session token has expired or is not valid; renew the credentials")
_CLOCK = _Diagnosis(Cause.DENIED, "this host's clock is too far from the store's; set the time")
_NO_ROLE = _Diagnosis(Cause.DENIED, "the metadata service gave no credentials; give this machine a role")
_NO_METADATA = _Diagnosis(Cause.NO_ANSWER, "the metadata service does not answer; check that there is one")
_NO_BUCKET = _Diagnosis(Cause.NO_BUCKET, "the bucket does not exist; check its name, or create it")
_REGION = _Diagnosis(Cause.NO_BUCKET, "the bucket is in another region; check the region and the endpoint")
_FULL = _Diagnosis(Cause.FULL, "the store is full or over its quota; free some space or raise the quota")
_THROTTLED = _Diagnosis(Cause.NO_ANSWER, "the store asks for fewer requests; try again later")
_CONFLICT = _Diagnosis(Cause.NO_ANSWER, "the request met another one for the same object; try again")
_DAMAGED = _Diagnosis(Cause.NO_ANSWER, "the upload was damaged on its way; try again, and check the network")
_SERVER = _Diagnosis(Cause.NO_ANSWER, "the store reports an error of its own; try again later")
_TIMEOUT = _Diagnosis(Cause.NO_ANSWER, "the store did not answer in time; check it and the network")
_REFUSED = _Diagnosis(
    Cause.NO_ANSWER, "the connection was refused; check the endpoint, and that the store runs"
)
_NO_HOST = _Diagnosis(Cause.NO_ANSWER, "the store's host name was not found; check the endpoint and DNS")
_BROKEN = _Diagnosis(Cause.NO_ANSWER, "the connection to the store failed; check it and the network")
_CERTIFICATE = _Diagnosis(
    Cause.DENIED, "the store's TLS certificate is not trusted; check its name and dates, or set AWS_CA_BUNDLE"
)
_NO_TLS = _Diagnosis(Cause.UNSUPPORTED, "the TLS handshake failed; check whether the endpoint is http://")
_NOT_IMPLEMENTED = _Diagnosis(
    Cause.UNSUPPORTED, "the store does not implement this request; lsfs needs one with conditional writes"
)
_ARCHIVED = _Diagnosis(
    Cause.UNSUPPORTED, "an object has been archived; restore it, and exempt the pool from lifecycle rules"
)
_FOREIGN_KEY = _Diagnosis(
    Cause.UNSUPPORTED,
    "another program's object has a name that cannot be listed; give the pool its own prefix",
)
_REJECTED = _Diagnosis(
    Cause.UNSUPPORTED, "the store rejects the request; check the store's log for the reason"
)
_NOT_S3 = _Diagnosis(
    Cause.UNSUPPORTED, "the server does not answer as an S3 store; check the endpoint's scheme and port"
)

_CODES = {
    _KEY_ID: "InvalidAccessKeyId",
    _SECRET: "SignatureDoesNotMatch",
    _DENIED: "AccessDenied AllAccessDisabled AccountProblem",
    _TOKEN: "ExpiredToken InvalidToken InvalidTokenId TokenRefreshRequired",
    _CLOCK: "RequestTimeTooSkewed",
    _NO_BUCKET: "NoSuchBucket InvalidBucketName",
    _REGION: "PermanentRedirect AuthorizationHeaderMalformed IllegalLocationConstraintException InvalidRegion",
    _FULL: "QuotaExceeded InsufficientCapacity XMinioStorageFull XMinioAdminBucketQuotaExceeded",
    _THROTTLED: "SlowDown SlowDownRead SlowDownWrite",
    _DAMAGED: "BadDigest IncompleteBody XAmzContentSHA256Mismatch",
    _SERVER: "InternalError ServiceUnavailable",
    _TIMEOUT: "RequestTimeout",
    _NOT_IMPLEMENTED: "NotImplemented",
    _ARCHIVED: "InvalidObjectState",
}
_BY_CODE = {code: diagnosis for diagnosis, codes in _CODES.items() for code in codes.split()}
_BY_STATUS = {
    401: _DENIED,
    403: _DENIED,
    408: _TIMEOUT,
    409: _CONFLICT,
    429: _THROTTLED,
    501: _NOT_IMPLEMENTED,
    507: _FULL,
}
# For errors without a status. The first pattern that matches counts.
_BY_TEXT = {
    r"Received redirect|kind: Redirect": _REGION,
    r"InvalidPath|EmptySegment|BadSegment": _FOREIGN_KEY,
    r"InvalidCertificate": _CERTIFICATE,
    r"InvalidMessage|AlertReceived|PeerIncompatible": _NO_TLS,
    r"TimedOut|kind: Timeout": _TIMEOUT,
    r"ConnectionRefused": _REFUSED,
    r"dns error": _NO_HOST,
    r"hyper::Error\(\s*Parse": _NOT_S3,
    r"HttpError|reqwest::Error": _BROKEN,
}


class Failure(NamedTuple):
    """A failed request, without any of the text that came with it except the error code."""

    status: int | None
    code: str | None
    diagnosis: _Diagnosis

    @property
    def is_broken_connection(self) -> bool:
        return self.diagnosis is _BROKEN

    def error(self, url: str) -> RequestFailed:
        # Where the advice is vague, the status helps to find the request in the store's log.
        is_vague = self.status and self.diagnosis in (_SERVER, _REJECTED, _NOT_S3)
        suffix = f" (HTTP {self.status})" if is_vague else ""
        return RequestFailed(self.diagnosis.cause, f"{url}: {self.diagnosis.advice}{suffix}")


def diagnose(text: str, bucket: str, prefix: str) -> Failure:
    """Reads the text of one of obstore's exceptions."""
    request = _REQUEST.search(text)
    is_for_credentials = request and not re.search(rf"/{re.escape(bucket)}(?:[/?]|$)", request[1])
    # The names that the user chose are in the text too, and may look like any part of it.
    text = re.sub(r"https?://[^\s<]+", "", text.replace(f" {prefix}/", " ").replace(f'"{prefix}/', '"'))
    status = int(found[1]) if (found := _STATUS.search(text)) else None
    code = found[1] or found[2] if (found := _CODE.search(text)) else None
    if is_for_credentials:
        return Failure(None, None, _NO_ROLE if status and status < 500 and status != 429 else _NO_METADATA)
    return Failure(status, code, _choose_diagnosis(status, code, text))


def _choose_diagnosis(status: int | None, code: str | None, text: str) -> _Diagnosis:
    if code in _BY_CODE:
        return _BY_CODE[code]
    if status in _BY_STATUS:
        return _BY_STATUS[status]
    if status and status >= 500:
        return _SERVER
    if status or code:
        return _REJECTED if code else _NOT_S3
    return next((diagnosis for pattern, diagnosis in _BY_TEXT.items() if re.search(pattern, text)), _NOT_S3)
