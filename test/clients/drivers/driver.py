"""Sends each request that it reads, one JSON line each, through the Python client that its argument names."""

import asyncio
import base64
import functools
import json
import sys
import traceback

import httpx
import requests

import sidesign.httpx
import sidesign.requests

loop = asyncio.new_event_loop()


@functools.cache
def client_for(kind, profile):
    return kind(profile)


def with_requests(order, body):
    session = client_for(sidesign.requests.Session, order["profile"])
    data = iter([body[:1], body[1:]]) if order["stream"] else body
    return session.request(order["method"], order["url"], headers=order["headers"], data=data, timeout=60)


def with_httpx(order, body, kind=sidesign.httpx.Client, pieces=iter):
    content = pieces([body[:1], body[1:]]) if order["stream"] else body
    return client_for(kind, order["profile"]).request(
        order["method"], order["url"], headers=order["headers"], content=content, follow_redirects=True, timeout=60)


def with_async_httpx(order, body):
    async def pieces(parts):
        for part in parts:
            yield part

    return loop.run_until_complete(with_httpx(order, body, sidesign.httpx.AsyncClient, pieces))


def dry_run(order, body):
    signed = sidesign.Client().sign(*map(order.get, ["profile", "method", "url", "headers"]), body, dry_run=True)
    return signed.verdict.allowed, signed.verdict.rule, len(signed.headers)


def main():
    send = {"requests": with_requests, "httpx": with_httpx, "async_httpx": with_async_httpx}[sys.argv[1]]
    for line in sys.stdin:
        order = json.loads(line)
        body = base64.b64decode(order["body"]) or None
        try:
            outcome = dry_run(order, body) if order["dry"] else send(order, body).status_code
        except sidesign.Refused as refusal:
            outcome = refusal.code
        except sidesign.Unreachable:
            outcome = "unreachable"
        except (requests.RequestException, httpx.HTTPError):
            traceback.print_exc()
            outcome = "failed"
        print(json.dumps(outcome), flush=True)


main()
