"""The agent's answers. Fields that a later agent adds are ignored."""

from __future__ import annotations

import base64
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar


@dataclass(frozen=True)
class Key:
    """The key that made a signature."""

    name: str
    version: str
    id: str | None = None
    fingerprint: str | None = None
    algorithm: str | None = None


@dataclass(frozen=True)
class KeyVersion(Key):
    """One version of a profile's key."""

    state: str = "standby"
    public_key_pem: str | None = None
    address: str | None = None
    problem: str | None = None


@dataclass(frozen=True)
class Profile:
    """A profile and the versions of its key."""

    name: str
    scheme: str
    keys: list[KeyVersion]
    held: str | None = None
    problem: str | None = None


@dataclass(frozen=True)
class Verdict:
    """What the policy makes of a dry run. Unless allow.enforce is false, what it refuses raises Refused instead."""

    allowed: bool
    rule: str | None = None
    """The rule that decided, or else the nearest."""
    reason: str | None = None


@dataclass(frozen=True)
class Signed:
    """What must change in a request. It is good for one attempt, and its repr shows no secret."""

    headers: dict[str, str] = field(repr=False)
    """Each replaces any header of that name."""
    body: bytes | None = field(repr=False)
    """Unless None, what to send in place of the body that was given."""
    url: str | None = field(repr=False)
    """Unless None, what to use in place of the URL that was given."""
    key: Key
    warnings: list[str]
    base: bytes | None = field(repr=False)
    """The signed text, if explain was set."""
    unconfirmed: list[str]
    """If explain was set, the defaults in force that no source of the provider's confirms."""
    verdict: Verdict | None = None
    """Comes with a dry run, whose headers and key are empty."""


@dataclass(frozen=True)
class Verified:
    """A request that is valid."""

    key: Key
    base: bytes | None = field(repr=False)
    warnings: list[str] = field(default_factory=list)
    """What the signature does not prove, such as its age."""


_Record = TypeVar("_Record", Key, KeyVersion, Profile, Verdict)


def _record(kind: type[_Record], answer: dict[str, Any]) -> _Record:
    return kind(**{one.name: answer[one.name] for one in fields(kind) if one.name in answer})


def read_base(answer: dict[str, Any]) -> bytes | None:
    if "base_base64" in answer:
        return base64.b64decode(answer["base_base64"])
    return str(answer["base"]).encode() if "base" in answer else None


def read_signed(answer: dict[str, Any]) -> Signed:
    body = answer["body"].encode() if answer.get("body") else None
    key = _record(Key, answer["key"])
    warnings, unconfirmed = answer.get("warnings", []), answer.get("unconfirmed", [])
    return Signed(answer["headers"], body, answer.get("url"), key, warnings, read_base(answer), unconfirmed)


def read_dry_run(answer: dict[str, Any]) -> Signed:
    verdict = _record(Verdict, answer["verdict"])
    return Signed({}, None, None, Key("", ""), answer.get("warnings", []), None, [], verdict)


def read_verified(answer: dict[str, Any]) -> Verified:
    if answer["valid"] is not True:
        raise ValueError("the answer is neither valid nor an error")
    return Verified(_record(Key, answer["key"]), read_base(answer), answer.get("warnings", []))


def read_profile(answer: dict[str, Any]) -> Profile:
    return _record(Profile, {**answer, "keys": [_record(KeyVersion, key) for key in answer["keys"]]})
