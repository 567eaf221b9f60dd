"""Which proxy the environment chooses for a URL."""

from __future__ import annotations

from contextlib import suppress
from ipaddress import ip_address, ip_network
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

from streamfm.errors import UsageError
from streamfm.storage.locations import scheme_of


def proxy_for(url: str) -> str | None:
    """The URL of the proxy, or None. Raises `UsageError` if it is of a kind that cannot be used."""
    parts, proxies = urlsplit(url), getproxies()
    kind = parts.scheme if parts.scheme in proxies else "all"
    host, port = parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)
    if kind not in proxies or proxy_bypass(f"{host}:{port}"):
        return None
    if any(_covers(entry.strip(), host) for entry in proxies.get("no", "").split(",")):
        return None
    scheme = scheme_of(proxies[kind])
    if scheme not in (None, "http", "https"):
        raise UsageError(
            f"{kind.upper()}_PROXY names a {scheme}:// proxy, and only http:// and https:// "
            f"proxies can be used; name one of those, or add {host} to NO_PROXY"
        )
    return proxies[kind] if scheme else f"http://{proxies[kind]}"


def _covers(entry: str, host: str) -> bool:
    """Whether an entry of NO_PROXY covers the host in a way that urllib misses.

    Those are networks, IPv6 addresses, and a * within a list.
    """
    with suppress(ValueError):
        return entry == "*" or ip_address(host) in ip_network(entry.strip("[]"), strict=False)
    return False
