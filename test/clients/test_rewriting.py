"""Schemes whose signature goes into the query or the body, through every client and each way in which it repeats."""

import asyncio
import contextlib
import functools
import json
from base64 import b64decode, urlsafe_b64decode
from urllib.parse import parse_qsl, unquote

from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from urllib3.util import Retry

import rig
import sidesign.httpx
import sidesign.requests
from provider import HANG_UP, Provider
from rig import WORK
from schemes import require, require_recent
from senders import COMMANDS, Sender
from test_python import AsyncRetrying, Retrying

FORM = {"Content-Type": "application/x-www-form-urlencoded"}
FIELDS = b"note=Zo%C3%AB+a%26b&tag=2&tag=1"


def binance(request, key):
    query, _, signature = request.query.rpartition("&signature=")
    [stamp] = [value for name, value in parse_qsl(f"{query}&{request.body.decode()}") if name == "timestamp"]
    require_recent(int(stamp) / 1000)
    require("signature=" not in query, "an earlier signature is still there")
    key.verify(b64decode(unquote(signature)), query.encode() + request.body, PKCS1v15(), SHA256())
    return signature


def private_key_jwt(request, key):
    [token] = [value for name, value in parse_qsl(request.body.decode()) if name == "client_assertion"]
    signed, _, signature = token.rpartition(".")
    key.verify(urlsafe_b64decode(signature + "=="), signed.encode(), PKCS1v15(), SHA256())
    return json.loads(urlsafe_b64decode(signed.partition(".")[2] + "=="))["jti"]


SCHEMES = {"binance": (binance, {}), "private-key-jwt": (private_key_jwt, {"client_id": "c-1"})}


class Rewriting(rig.Case):
    @classmethod
    def more_profiles(cls):
        return {name: {"scheme": name, "key": "fintecture", "key_id": "k", "options": options}
                for name, (_, options) in SCHEMES.items()}

    def each_scheme(self, case, **labels):
        key = load_pem_public_key((rig.HSM / "public/fintecture-key-1.pem").read_bytes())
        for name, (check, _) in SCHEMES.items():
            server = Provider(functools.partial(check, key=key))
            self.addCleanup(server.stop)
            with self.subTest(name, **labels):
                case(name, server, server.origin + "/v1/order?a=%C3%A9")

    def intact(self, server, count):
        for arrival in self.arrived(server, count):
            self.assertTrue(arrival.query.startswith("a=%C3%A9") and arrival.body.startswith(FIELDS), arrival)

    def test_every_client_sends_what_came_back_and_signs_a_redirect_afresh(self):
        def case(name, server, url):
            server.expect((307, "/v1/moved?a=%C3%A9"))
            self.assertEqual(sender.send(name, "POST", url, FORM, FIELDS), 200)
            self.assertEqual(sender.send(name, "POST", url, FORM, FIELDS, stream=True), 200)
            self.intact(server, 3)

        for client in COMMANDS:
            with contextlib.closing(Sender(client, self.agent)) as sender:
                self.each_scheme(case, client=client)

    def test_go_signs_its_replay_afresh(self):
        def case(name, server, url):
            server.expect(200, HANG_UP)
            headers = {"Idempotency-Key": "1", **FORM}
            self.assertEqual([sender.send(name, "POST", url, headers, FIELDS) for _ in range(2)], [200, 200])
            self.intact(server, 3)

        with contextlib.closing(Sender("go", self.agent)) as sender:
            self.each_scheme(case)

    def test_python_signs_each_retry_afresh_and_shows_no_signature(self):
        agent = sidesign.Client(self.agent.socket)
        self.addCleanup(agent.close)

        def with_requests(name, url):
            with sidesign.requests.Session(name, agent=agent) as session:
                session.get_adapter(url).max_retries = Retry(2, status_forcelist=[503], allowed_methods=None)
                return session.post(url, FIELDS, headers=FORM)

        def with_httpx(name, url):
            with sidesign.httpx.Client(name, agent=agent, transport=Retrying(), timeout=60) as client:
                return client.post(url, content=FIELDS, headers=FORM)

        async def with_async_httpx(name, url):
            async with sidesign.httpx.AsyncClient(name, agent=agent, transport=AsyncRetrying(), timeout=60) as client:
                return await client.post(url, content=FIELDS, headers=FORM)

        def case(name, server, url):
            for post in [with_requests, with_httpx, lambda *given: asyncio.run(with_async_httpx(*given))]:
                server.expect(503, 503)
                response = post(name, url)
                self.assertEqual((response.status_code, str(response.url), str(response.request.url)), (200, url, url))
                self.intact(server, 3)
        self.each_scheme(case)

    def test_node_signs_a_repeat_afresh(self):
        def case(name, server, _):
            for how in ("retrying", "dns, retry", "proxy"):
                server.expect(503)
                printed = self.run_program("node", "repeat.js", server.origin, how, "undici7", name, cwd=WORK / "node")
                self.assertEqual(printed, "200\n")
                self.arrived(server, 2)
        self.each_scheme(case)
