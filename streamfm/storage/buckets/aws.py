"""Amazon S3, and the stores that speak its protocol."""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import TYPE_CHECKING, Any
from urllib.parse import SplitResult, urlsplit

from obstore.store import S3Store

from streamfm.errors import UsageError
from streamfm.storage import client
from streamfm.storage.buckets.cloud import (
    Account,
    Cloud,
    check_headers,
    checked_endpoint,
    chosen_way,
    endpoint_in,
    is_true,
)
from streamfm.storage.faults import Cause
from streamfm.storage.locations import is_loopback

if TYPE_CHECKING:
    from obstore.store import S3Credential

SET_REGION = "set AWS_REGION to the bucket's region"
NO_CONTAINER_KEYS = "AWS_CONTAINER_CREDENTIALS_FULL_URI gave no credentials"

_FULL_URI = "AWS_CONTAINER_CREDENTIALS_FULL_URI"
#: The ways to give credentials, in obstore's order.
_WAYS = [
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    ("AWS_SECRET_ACCESS_KEY", "AWS_ACCESS_KEY_ID"),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    (_FULL_URI,),
]
#: The agents of ECS and EKS. Besides loopback, AWS's own clients allow plain HTTP only to these.
_AGENTS = "169.254.170.2", "169.254.170.23", "fd00:ec2::23"
_RENEW = "renew the credentials, AWS_SESSION_TOKEN included"
_PAYER = "; if the requester pays for this bucket, set AWS_REQUEST_PAYER=requester"


def _account() -> Account:
    check_headers(["AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION"])
    options: dict[str, Any] = {}
    if endpoint := endpoint_in("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"):
        options["aws_endpoint_url_s3"] = endpoint
    else:
        variable = "AWS_REGION" if os.environ.get("AWS_REGION") else "AWS_DEFAULT_REGION"
        if not re.fullmatch(r"[\w-]+", region := os.environ.get(variable) or "us-east-1"):
            raise UsageError(f"{variable} is not the name of a region, such as us-east-1")
        endpoint = f"https://s3.{region}.amazonaws.com"
    if is_true("AWS_SKIP_SIGNATURE"):
        return Account(endpoint, False, False, options)
    way = chosen_way(_WAYS)
    if way == _FULL_URI and not os.environ.get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"):
        options["credential_provider"] = partial(_container_keys, _container_service())
    return Account(endpoint, bool(way), not (way or is_true("AWS_EC2_METADATA_DISABLED")), options)


def _container_service() -> SplitResult:
    checked_endpoint(os.environ[_FULL_URI].partition("?")[0], _FULL_URI)
    url = urlsplit(os.environ[_FULL_URI])
    if not (url.scheme == "https" or url.hostname in _AGENTS or is_loopback(url.hostname or "")):
        raise UsageError(f"{_FULL_URI} must be an https:// URL, or an address of this machine")
    return url


def _container_keys(url: SplitResult) -> S3Credential:
    """Fetches credentials from a container's service, as in CloudShell.

    There the token is in a variable, and obstore can only take it from a file.
    """
    token = os.environ.get("AWS_CONTAINER_AUTHORIZATION_TOKEN")
    kind = HTTPSConnection if url.scheme == "https" else HTTPConnection
    connection = kind(url.netloc, timeout=client.CONNECT_SECONDS)
    try:
        with suppress(OSError, HTTPException, ValueError, LookupError, TypeError):
            target = url._replace(scheme="", netloc="").geturl()
            connection.request("GET", target, headers={"Authorization": token} if token else {})
            keys = json.load(connection.getresponse())
            return {
                "access_key_id": keys["AccessKeyId"],
                "secret_access_key": keys["SecretAccessKey"],
                "token": keys.get("Token"),
                "expires_at": datetime.fromisoformat(keys["Expiration"]).astimezone(UTC),
            }
    finally:
        connection.close()
    raise OSError(NO_CONTAINER_KEYS)


AWS = Cloud(
    name="S3",
    prefix="AWS_",
    store=S3Store,
    account=_account,
    no_credentials="no AWS credentials are set (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY)",
    permissions={
        "read": "s3:GetObject; without s3:ListBucket on the bucket, a key that does not exist is "
        f"refused in the same way{_PAYER}",
        "list": f"s3:ListBucket{_PAYER}",
        "write": f"s3:PutObject{_PAYER}",
        "delete": f"s3:DeleteObject{_PAYER}",
    },
    codes={
        "PermanentRedirect": (Cause.OTHER, SET_REGION),
        "AuthorizationHeaderMalformed": (Cause.OTHER, SET_REGION),
        "IllegalLocationConstraintException": (Cause.OTHER, SET_REGION),
        "InvalidRegion": (Cause.OTHER, SET_REGION),
        "ExpiredToken": (Cause.OTHER, _RENEW),
        "InvalidToken": (Cause.OTHER, _RENEW),
        "TokenRefreshRequired": (Cause.OTHER, _RENEW),
        "InvalidAccessKeyId": (Cause.OTHER, "check AWS_ACCESS_KEY_ID, and the endpoint"),
        "SignatureDoesNotMatch": (Cause.OTHER, "check AWS_SECRET_ACCESS_KEY"),
        "InvalidObjectState": (Cause.OTHER, "the object is archived; restore it first"),
    },
)
