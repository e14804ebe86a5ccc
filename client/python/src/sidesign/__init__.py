"""Calls a sidesign agent over its Unix socket.

Most programs need only sidesign.requests or sidesign.httpx, which sign each request that they send,
or sidesign.wsgi or sidesign.asgi, which verify each request that they receive.
"""

from ._answers import Key, KeyVersion, Profile, Signed, Verdict, Verified
from ._client import Client
from ._errors import Error, Refused, Unreachable

__all__ = ["Client", "Error", "Key", "KeyVersion", "Profile", "Refused", "Signed", "Unreachable", "Verdict", "Verified"]
