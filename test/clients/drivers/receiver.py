"""A WSGI and an ASGI application that echo each verified body. The header Profile picks the verifier."""

import logging
import sys
from wsgiref.simple_server import make_server

import sidesign.asgi
import sidesign.wsgi

SETTINGS = {"public_url": "https://pay.example.com/edge/", "max_body": 300_000}

logging.basicConfig(level=logging.INFO)


def wsgi(environ, start_response):
    def echo(environ, start_response):
        start_response("200 OK", [])
        return [environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))]

    return sidesign.wsgi.Verifier(echo, environ["HTTP_PROFILE"], **SETTINGS)(environ, start_response)


async def asgi(scope, receive, send):
    async def echo(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": (await receive())["body"]})

    await sidesign.asgi.Verifier(echo, dict(scope["headers"])[b"profile"].decode(), **SETTINGS)(scope, receive, send)


if __name__ == "__main__":
    make_server("127.0.0.1", int(sys.argv[1]), wsgi).serve_forever()
