"""What signing an outgoing request takes, whichever library sends it."""

from __future__ import annotations

import contextlib
import hashlib
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from ._answers import Signed
from ._client import DEFAULT_MAX_BODY, Client
from ._errors import Error, Refused

_log = logging.getLogger("sidesign")

HARMLESS_HEADERS = frozenset(
    "accept accept-encoding accept-language content-encoding content-length content-type host range"
    " transfer-encoding user-agent".split()
)
"""What may follow a redirect to another origin. An API key can have any name, so no list of what to remove would do."""

Lines = list[tuple[bytes, bytes]]


@dataclass(frozen=True)
class Redirect:
    """What the requests after a redirect must know of those before it."""

    origin: tuple[str, str | None, int] | None
    """The only origin to sign for, or None once the chain has left it: a way back was chosen by a stranger."""
    earlier: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[type[Redirect], tuple[object]]:
        return Redirect, (self.origin,)  # a response that is pickled for a cache must hold no API key

    def may_sign(self, url: str) -> bool:
        return self.origin == _origin(url)


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (80 if parts.scheme == "http" else 443)


@dataclass(frozen=True, repr=False)
class Attempt:
    """A signed request, exactly as it must be written, once."""

    url: str
    headers: Lines
    body: bytes


class Outgoing:
    """One request as its library would write it, which may take several attempts."""

    def __init__(
        self, agent: Client, profile: str, method: str, url: str, headers: Lines, body: bytes, after: Redirect | None
    ) -> None:
        self._agent, self._profile = agent, profile
        self.method, self._url, self._body = method, url, body
        # The agent sees again what it gave the last attempt. It keeps an idempotency key among
        # that, and replaces the nonce, time and signature.
        self._earlier: Mapping[str, str] = after.earlier if after else {}
        self._headers = _by_name(headers)
        self._spelling = {name.decode("latin-1").lower(): name for name, _ in headers}
        declared = self._headers.get("content-length", [str(len(body))])
        if declared != [str(len(body))]:
            raise Refused("invalid_request", f"the body has {len(body)} bytes, which is not its Content-Length")
        self._headers.pop("transfer-encoding", None)
        if self._headers.get("host") == [urlsplit(url).netloc]:
            del self._headers["host"]  # it follows the URL, which the agent may write another way

    def sign(self) -> Attempt:
        headers = {**self._headers, **_lowered(self._earlier)}
        if self._body or self.method in ("POST", "PUT", "PATCH"):
            headers["content-length"] = [str(len(self._body))]
        signed = self._ask(headers)
        for warning in signed.warnings:
            _log.warning("profile %r: %s", self._profile, warning)
        self._earlier = {**self._earlier, **signed.headers}  # a key that the agent has kept is not returned again
        url, body = signed.url or self._url, signed.body or self._body
        headers = {"host": [urlsplit(url).netloc], **headers, **_lowered(signed.headers)}
        if body:
            headers["content-length"] = [str(len(body))]
        self._spelling.update((name.lower(), name.encode()) for name in signed.headers)
        names = {name: self._spelling.get(name, name.title().encode()) for name in headers}
        return Attempt(url, [(names[name], value.encode()) for name in headers for value in headers[name]], body)

    def redirect(self, status: int) -> Redirect:
        """Only 307 and 308 ask for the same operation elsewhere, so only they keep the agent's idempotency key."""
        return Redirect(_origin(self._url), self._earlier if status in (307, 308) else {})

    def _ask(self, headers: Mapping[str, list[str]]) -> Signed:
        if len(self._body) > DEFAULT_MAX_BODY:  # many schemes need only a digest
            digests = {"sha-256": hashlib.sha256(self._body).digest(), "sha-512": hashlib.sha512(self._body).digest()}
            try:
                return self._agent.sign(self._profile, self.method, self._url, headers, body_digest=digests)
            except Refused as refusal:
                if refusal.code != "unsignable":
                    raise
        return self._agent.sign(self._profile, self.method, self._url, headers, self._body)


@contextlib.contextmanager
def reported_as(library_error: Callable[[str], Exception], *, sent: bool) -> Iterator[None]:
    """Hides this package's errors once a request has gone out, since callers take them to mean that none has."""
    try:
        yield
    except Error as error:
        if not sent:
            raise
        raise library_error(f"the request was sent, but its retry or redirect could not be signed: {error}") from error


def _by_name(lines: Iterable[tuple[bytes, bytes]]) -> dict[str, list[str]]:
    headers: dict[str, list[str]] = {}
    for raw_name, value in lines:
        name = raw_name.decode("latin-1").lower()
        try:
            headers.setdefault(name, []).append(value.decode())
        except UnicodeDecodeError:
            raise Refused("invalid_request", f"header {name!r} would not be sent as UTF-8; give it as bytes") from None
    return headers


def _lowered(headers: Mapping[str, str]) -> dict[str, list[str]]:
    return {name.lower(): [value] for name, value in headers.items()}
