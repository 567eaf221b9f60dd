"""What a failure of obstore means, in words that hold no secret.

obstore gives nothing but a message, so that is searched for the status and for the cloud's code.
"""

from __future__ import annotations

import re

from obstore.exceptions import AlreadyExistsError, BaseError, InvalidPathError, PreconditionError

from streamfm.errors import printable
from streamfm.storage.buckets.aws import NO_CONTAINER_KEYS, SET_REGION
from streamfm.storage.buckets.cloud import Action, Cloud
from streamfm.storage.faults import NO_LENGTH, TRUST_ADVICE, Cause, RequestError, explain_status

FAULTS = (BaseError, OSError, ValueError)
ODD_KEY = "a key cannot be used if it has an empty part, a part . or .., or a control character"

#: The codes of S3's protocol, which Google's shares. See `Cloud.codes`.
_CODES = {
    "RequestTimeTooSkewed": (Cause.OTHER, "this machine's clock is wrong; set it"),
    "NoSuchBucket": (Cause.OTHER, "create the bucket, or check its name and the endpoint"),
    "NotImplemented": (Cause.OTHER, "this store lacks a feature that is needed"),
    "RequestTimeout": (Cause.BUSY, "the upload stalled"),
    "IncompleteBody": (Cause.BUSY, "the upload was cut short"),
    "InternalError": (Cause.BUSY, "the store has a fault"),
    "SlowDown": (Cause.BUSY, "the store gets too many requests"),
}
#: A pattern to look for in a message with no status, and what it means. The first match counts.
_CAUSES = [
    (NO_CONTAINER_KEYS, Cause.OTHER, NO_CONTAINER_KEYS),
    (r"TooManyRedirects", Cause.OTHER, "too many redirects"),
    (r"BadScheme", Cause.OTHER, "redirected from https to plain http"),
    (r"MissingContentLength", Cause.OTHER, NO_LENGTH),
    (r"NotPartial", Cause.NO_RANGES, "the server stopped honouring Range"),
    (r"StartTooLarge|bytes 0--1/0", Cause.PAST_END, "the range lies past the end"),
    (r"UnexpectedRange", Cause.OTHER, "the store sent another range than was asked for"),
    (
        r"Invalid(Content(Disposition|Encoding|Language|Type)|CacheControl|Metadata)",
        Cause.OTHER,
        "obstore cannot read an object whose Content-Disposition or other metadata is not "
        "ASCII; remove that from the object, or give a presigned https:// URL",
    ),
    (
        r"No CA certificates",
        Cause.OTHER,
        "this machine has no CA certificates, which obstore needs even for http://; install "
        f"them, or {TRUST_ADVICE}",
    ),
    (r"ConnectionRefused", Cause.UNREACHABLE, "connection refused"),
    (r"dns error", Cause.UNREACHABLE, "host not found"),
    (
        r"InvalidCertificate",
        Cause.OTHER,
        f"the server's certificate is not trusted; if its authority is private, {TRUST_ADVICE}",
    ),
    (r"\bConnect,", Cause.UNREACHABLE, "cannot connect"),
    (r"kind: Timeout", Cause.BROKEN, "the server stopped responding"),
    (r"HttpError \{", Cause.BROKEN, "the connection was dropped"),
    (r"Failed to read token file", Cause.OTHER, "the role's token file cannot be read"),
]


def translated(error: Exception, name: str, cloud: Cloud, action: Action) -> RequestError:
    """Our error for one that obstore raised during `action` on the object or folder `name`."""
    error.__traceback__ = None  # obstore may keep the error, and with it the store, alive
    text = str(error)
    if isinstance(error, InvalidPathError):
        key = re.search(r'Path "(.*?)"(?: contained empty|: Encountered)', text, re.DOTALL)
        cause = f"it holds '{printable(key[1] if key else '?')}', and {ODD_KEY}; rename that"
        return RequestError(f"{name}: cannot be listed: {cause}", Cause.ODD_KEY)
    status = re.search(r"non-2xx status code: (\d{3})", text)
    # A delete that fails has the status 200, and its code in another form.
    found = re.search(r"(?:<Code>|\(code: )([A-Za-z0-9.]{1,64})[<)]", text)
    code = found[1] if found else "PermanentRedirect" if "BareRedirect" in text else ""
    if known := cloud.codes.get(code) or _CODES.get(code):
        kind, cause = known[0], f"{cloud.name} answered {code}; {known[1]}"
        if known[1] == SET_REGION and (region := re.search(r"<Region>([a-z0-9-]{1,32})<", text)):
            cause += f", {region[1]}"
    elif isinstance(error, PreconditionError | AlreadyExistsError):
        kind, cause = Cause.CONFLICT, "another writer changed it meanwhile"
    elif isinstance(error, FileNotFoundError):
        kind, cause = Cause.MISSING, "not found (404)"
    elif status or code:
        number = int(status[1]) if status else 403 if code == "AccessDenied" else 400
        kind, cause = explain_status(number)
        if kind is Cause.DENIED:
            needed = f"the credentials need {cloud.permissions[action]}"
            cause = f"{cloud.name} answered {code or 'Forbidden'} ({number}); {needed}"
        elif code and kind is not Cause.MISSING:
            cause = f"{cloud.name} answered {code}" + (f" ({number})" if status else "")
    else:
        unknown = f"the request or its answer is not valid ({type(error).__name__})"
        kind, cause = known_cause(text) or (Cause.OTHER, unknown)
    return RequestError(f"{name}: {cause}", kind, code=code)


def known_cause(text: str) -> tuple[Cause, str] | None:
    """The cause and our words for a message of obstore's without a status, if we know it."""
    return next(((kind, cause) for sign, kind, cause in _CAUSES if re.search(sign, text)), None)
