"""What only the Python client has: its calls, its connections, and each library's retries."""

import asyncio
import concurrent.futures
import contextvars
import copy
import hashlib
import http.server
import io
import json
import logging
import multiprocessing
import os
import pickle
import socket
import socketserver
import sys
import threading
import unittest
from pathlib import Path

import httpx
import requests
from urllib3.util import Retry

import rig
import sidesign
import sidesign.httpx
import sidesign.requests
from provider import HANG_UP, Provider
from rig import API_KEY, WORK

URL = "https://api.example.com/v1/pay"  # only ever described to the agent

logging.getLogger("sidesign").addHandler(logging.NullHandler())


class Case(rig.Case):
    def setUp(self):
        self.client = sidesign.Client(self.agent.socket)
        self.addCleanup(self.client.close)
        self.server = self.providers["offblocks"]
        self.server.expect()

    def refusal(self, call, *args, **options):
        with self.assertRaises(sidesign.Refused) as caught:
            call(*args, **options)
        return caught.exception

    def one_operation(self, attempts):
        self.assertEqual(len({one.headers["Idempotency-Key"] for one in self.arrived(self.server, attempts)}), 1)


class Calls(Case):
    def test_it_is_installed_typed_and_needs_only_the_standard_library(self):
        package = Path(sidesign.__file__).parent
        self.assertTrue(package.is_relative_to(WORK / "venv") and (package / "py.typed").exists())
        program = "import sys, sidesign; print(len(sidesign.Client().profiles()), 'requests' in sys.modules)"
        path = {"PYTHONPATH": str(package.parent)}
        self.assertEqual(self.run_program(sys.executable, "-S", "-c", program, env=path), "7 False\n")

    def test_sign_and_verify(self):
        signed = self.client.sign("blox", "post", URL + "/é", {"Accept": ["a", "b"]}, '{"b": "é"}', explain=True)
        self.assertEqual((signed.body, signed.url), ('{"b":"é"}'.encode(), URL + "/%C3%A9"))
        self.assertEqual(signed.key.id, "blox-key-1")
        self.assertNotIn(API_KEY, repr(signed))
        received = ("blox", "POST", signed.url, signed.headers, signed.body)
        verified = self.client.verify(*received, explain=True)
        self.assertEqual((verified.key, verified.base), (signed.key, signed.base))
        replayed = self.refusal(self.client.verify, *received, explain=True)
        self.assertEqual((replayed.code, replayed.retryable, replayed.base), ("signature_replayed", False, signed.base))

    def test_a_binary_base_and_a_digest(self):
        self.assertEqual(self.client.sign("straitsx", "PUT", URL, body=b"\xff", explain=True).base[-1:], b"\xff")
        signed = self.client.sign("offblocks", "PUT", URL, body_digest={"sha-256": hashlib.sha256(b"x").digest()})
        self.assertEqual(self.client.verify("offblocks", "PUT", URL, signed.headers, b"x").key.name, "offblocks")

    def test_profiles(self):
        profile = self.client.profile("blox")
        self.assertEqual((profile.scheme, profile.keys[0].state), ("blox", "active"))
        self.assertEqual(profile.keys[0].public_key_pem, (rig.HSM / "public/blox-key-1.pem").read_text())
        self.assertIn(profile, self.client.profiles())
        self.assertEqual(self.refusal(self.client.profile, "blox?é").code, "unknown_profile")

    def test_refusals(self):
        self.client.sign("slow", "GET", URL)
        busy = pickle.loads(pickle.dumps(self.refusal(self.client.sign, "slow", "GET", URL)))
        self.assertEqual((busy.code, busy.retryable, busy.retry_after > 0), ("overloaded", True, True))
        self.assertEqual(self.refusal(self.client.sign, "blox", "POST", URL, body="\ud800").code, "invalid_request")
        self.assertEqual(self.refusal(self.client.verify, "blox", "GET", URL + "#a", {}).code, "invalid_request")

    def test_verify_redials_after_a_restart(self):
        signed = self.client.sign("straitsx", "GET", URL)
        self.agent.stop()
        self.agent.start()
        self.assertEqual(self.client.verify("straitsx", "GET", URL, signed.headers).key.name, "straitsx")

    def gets_its_own_answers(self, name):
        urls = [f"/{name}/{n}" for n in range(30)]
        return all(self.client.sign("straitsx", "GET", url).url.endswith(url) for url in urls)

    def test_threads_share_a_client(self):
        with concurrent.futures.ThreadPoolExecutor(8) as threads:
            self.assertTrue(all(threads.map(self.gets_its_own_answers, range(8))))


class Scripted(socketserver.ThreadingUnixStreamServer):
    """An agent that fails in ways that the real one cannot be made to. It notes each call's connection."""

    daemon_threads = True
    GOOD = {"valid": True, "headers": {}, "key": {"name": "k", "version": "1", "later": 1}}

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.server.calls.append(self)
            answer = self.server.answers.pop(0) if self.server.answers else Scripted.GOOD
            self.close_connection = answer == HANG_UP
            if answer != HANG_UP:
                body = json.dumps(answer).encode()
                self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))

    def __init__(self):
        super().__init__(str(WORK / f"scripted{next(rig.numbers)}"), self.Handler)
        self.calls, self.answers = [], []
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()


class Connections(unittest.TestCase):
    def setUp(self):
        self.agent = Scripted()
        self.addCleanup(self.agent.server_close)
        self.addCleanup(self.agent.shutdown)
        self.client = sidesign.Client(self.agent.server_address)
        self.client.sign("p", "GET", URL)

    def test_a_connection_is_kept_and_a_fork_dials_its_own(self):
        child = os.fork()
        if child == 0:
            try:
                self.client.sign("p", "GET", URL)
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        self.client.sign("p", "GET", URL)
        before, forked, after = self.agent.calls
        self.assertIs(before, after)
        self.assertIsNot(before, forked)

    def test_a_lost_sign_is_repeated_but_never_a_lost_verify(self):
        self.agent.answers = [HANG_UP, Scripted.GOOD, HANG_UP]
        self.client.sign("p", "GET", URL)
        self.assertRaises(sidesign.Unreachable, self.client.verify, "p", "GET", URL, {})
        self.assertEqual(len(self.agent.calls), 4)

    def test_only_a_valid_answer_verifies(self):
        for answer in [{}, None, "ok", {**Scripted.GOOD, "valid": False}]:
            self.agent.answers = [answer]
            self.assertRaises(sidesign.Unreachable, self.client.verify, "p", "GET", URL, {})

    def test_the_callers_trace_is_passed_on(self):
        given = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
        current = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-00"
        active = contextvars.ContextVar("span", default={})
        client = sidesign.Client(self.agent.server_address, trace=lambda headers: headers.update(active.get()))
        server = Provider(lambda _: None)
        self.addCleanup(server.stop)

        async def with_async_httpx(url, headers):
            async with sidesign.httpx.AsyncClient("p", agent=client) as sender:
                await sender.get(url, headers=headers)

        with sidesign.requests.Session("p", agent=client) as session, sidesign.httpx.Client("p", agent=client) as sync:
            for send in [session.get, sync.get, lambda url, headers: asyncio.run(with_async_httpx(url, headers)),
                         lambda url, headers: client.verify("p", "GET", url, headers)]:
                for span, header, passed in [({}, "malformed", None), ({}, given, given),
                                             ({"traceparent": current}, given, current)]:
                    active.set(span)
                    send(server.origin, headers={"TraceParent": header})
                    self.assertEqual(self.agent.calls[-1].headers["traceparent"], passed)

    def test_timeout(self):
        with socket.create_server(str(WORK / "silent"), family=socket.AF_UNIX):
            with self.assertRaises(sidesign.Unreachable) as caught:
                sidesign.Client(WORK / "silent", timeout=0.01).profiles()
        self.assertIsInstance(caught.exception.__cause__, socket.timeout)


class Requests(Case):
    def session(self, profile="offblocks", **retry):
        session = sidesign.requests.Session(profile, agent=self.client)
        self.addCleanup(session.close)
        if retry:
            session.mount("http://", requests.adapters.HTTPAdapter(max_retries=Retry(**retry)))
        return session

    def test_each_retry_of_an_adapter_is_signed_afresh(self):
        self.server.expect(503, HANG_UP, 503)
        session = self.session(total=3, status_forcelist=[503], allowed_methods=None)
        with self.assertLogs("sidesign") as logged:
            self.assertEqual(session.post(self.server.origin, data=io.BytesIO(b"file")).status_code, 200)
        self.one_operation(4)
        self.assertEqual({arrival.body for arrival in self.server.arrivals}, {b"file"})
        self.assertIn("Idempotency-Key", logged.output[0])

    def test_retries_end_as_they_do_without_signing(self):
        def outcome(session, method, answer):
            server = self.server if isinstance(session, sidesign.requests.Session) else self.stranger
            server.expect(*[answer] * 9)
            try:
                return session.request(method, server.origin).status_code, len(server.arrivals)
            except requests.RequestException as error:
                self.assertNotIn("Api-Key", error.request.headers)
                return type(error), len(server.arrivals)

        statuses = {"status_forcelist": [503]}
        for retry in [{"total": 2, **statuses}, {"total": 2, "raise_on_status": False, **statuses},
                      {"total": 5, "read": 1, "status": 2, **statuses}, {"total": 2, "read": False}, {"total": False}]:
            for method in ("PUT", "POST"):
                for answer in (503, HANG_UP):
                    with self.subTest(retry=retry, method=method, answer=answer), requests.Session() as plain:
                        plain.mount("http://", requests.adapters.HTTPAdapter(max_retries=Retry(**retry)))
                        self.assertEqual(outcome(self.session(**retry), method, answer), outcome(plain, method, answer))

    def test_get_adapter_gives_the_mounted_adapter(self):
        session = self.session()
        self.assertIs(session.get_adapter(self.server.origin), session.adapters["http://"])
        session.get_adapter(self.server.origin).max_retries = Retry(2, status_forcelist=[503])
        self.server.expect(503, 503)
        response = session.put(self.server.origin)
        self.one_operation(3)
        self.assertEqual([attempt.status for attempt in response.raw.retries.history], [503, 503])
        self.assertIs(response.connection.poolmanager, session.adapters["http://"].poolmanager)

    def test_subclasses_of_the_session_and_the_adapter_keep_their_changes(self):
        class Counting(requests.adapters.HTTPAdapter):
            count = 0

            def send(self, *args, **options):
                self.count += 1
                return super().send(*args, **options)

        class Patient(sidesign.requests.Session):
            def get_adapter(self, url):
                adapter = super().get_adapter(url)
                adapter.max_retries = Retry(1, status_forcelist=[503])
                return adapter

        self.server.expect(503)
        with Patient("offblocks", agent=self.client) as session:
            session.mount("http://", counting := Counting())
            session.put(self.server.origin)
        self.one_operation(2)
        self.assertEqual((counting.count, counting.max_retries.total), (2, 1))

    def test_a_copied_or_pickled_session_signs_with_its_settings(self):
        session = self.session(total=1, status_forcelist=[503])
        session.headers["Own"] = "kept"
        session.get(self.server.origin)  # so that it holds connections
        pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        with pool, copy.deepcopy(session) as deep, pickle.loads(pickle.dumps(session)) as loaded:
            for put in [copy.copy(session).put, deep.put, loaded.put, lambda to: pool.submit(session.put, to).result()]:
                self.server.expect(503)
                self.assertEqual(put(self.server.origin).status_code, 200)
                self.one_operation(2)
                self.assertEqual(self.server.arrivals[1].headers["Own"], "kept")

    def test_a_pickled_response_holds_no_api_key(self):
        self.server.expect((307, "/moved"))
        self.assertNotIn(API_KEY.encode(), pickle.dumps(self.session().put(self.server.origin)))

    def test_a_timeout_ends_as_it_does_without_signing(self):
        def outcome(session, retry):
            session.get_adapter("http://").max_retries = retry
            with socket.create_server(("127.0.0.1", 0)) as silent, self.assertRaises(OSError) as caught:
                session.get(f"http://127.0.0.1:{silent.getsockname()[1]}", timeout=(60, 0.01))
            return type(caught.exception), type(caught.exception.args[0])

        for retry in [Retry(0, read=False), Retry(0), Retry(1), Retry(1, read=False), Retry(False)]:
            with self.subTest(retry=retry), requests.Session() as plain:
                self.assertEqual(outcome(self.session(), retry), outcome(plain, retry))

    def test_what_a_hook_sends_again_is_signed(self):
        def again(response, **options):  # as HTTPDigestAuth does
            response.close()
            return response.connection.send(response.request.copy(), **options)

        self.session().get(self.server.origin, hooks={"response": again})
        self.arrived(self.server, 2)

    def test_the_callers_request_is_left_alone(self):
        server, session = self.providers["blox"], self.session("blox")
        server.expect((307, "/moved"))
        request = session.prepare_request(requests.Request("POST", server.origin, json={"b": 1, "a": 2}))
        before = dict(vars(request), headers=dict(request.headers))
        for _ in range(2):
            response = session.send(request)
            self.assertEqual(dict(vars(request), headers=dict(request.headers)), before)
            self.assertNotIn("Api-Key", response.request.headers)
        self.arrived(server, 3)

    def test_text_forms_and_files(self):
        session = self.session()
        session.post(self.server.origin, data="Zoë 😀", headers={"Name": "é".encode()})
        session.post(self.server.origin, data={"é": "a b"}, params={"page[n]": 1})
        session.post(self.server.origin, files={"f": b"\xff"})
        self.assertEqual([one.body for one in self.arrived(self.server, 3)[:2]], ["Zoë 😀".encode(), b"%C3%A9=a+b"])
        self.assertEqual(self.server.arrivals[0].headers["Name"].encode("latin-1"), "é".encode())
        self.assertEqual(self.refusal(session.get, self.server.origin, headers={"A": "é"}).code, "invalid_request")

    def test_a_spent_stream_is_not_signed_as_an_empty_body(self):
        self.server.expect((307, "/moved"))
        with self.assertRaises(requests.exceptions.UnrewindableBodyError):
            self.session().post(self.server.origin, data=iter([b"once"]))
        self.arrived(self.server, 1)


class Retrying(httpx.HTTPTransport):
    elsewhere = None

    def handle_request(self, request):
        while (response := super().handle_request(request)).status_code == 503:
            response.read()
            request.url = self.elsewhere or request.url
        return response


class AsyncRetrying(httpx.AsyncHTTPTransport):
    async def handle_async_request(self, request):
        while (response := await super().handle_async_request(request)).status_code == 503:
            await response.aread()
        return response


class Httpx(Case):
    def test_each_retry_of_a_transport_is_signed_afresh(self):
        self.server.expect(503, 503)
        events = []
        with sidesign.httpx.Client("offblocks", agent=self.client, transport=Retrying()) as client:
            trace = {"trace": lambda event, _: events.append(event)}
            self.assertEqual(client.post(self.server.origin, json=[1], extensions=trace).status_code, 200)
        self.one_operation(3)
        self.assertEqual(events.count("http11.send_request_headers.started"), 3)

    def test_each_retry_of_an_async_transport_is_signed_afresh(self):
        async def post():
            async with sidesign.httpx.AsyncClient("offblocks", agent=self.client, transport=AsyncRetrying()) as client:
                return await client.post(self.server.origin, json=[1])

        self.server.expect(503, 503)
        self.assertEqual(asyncio.run(post()).status_code, 200)
        self.one_operation(3)

    def test_the_public_methods_do_what_they_do_without_signing(self):
        class Twice(httpx.Auth):
            def auth_flow(self, request):
                yield request
                request.headers["Authorization"] = "second"
                yield request

        def outcome(client, server):
            server.expect(200, 200, (307, "/moved"))
            seen = []
            client.base_url, client.params, client.cookies, client.timeout = server.origin, {"a": 1}, {"c": "1"}, 60
            client.headers["Own"] = "kept"
            client.event_hooks["request"].append(lambda request: request.headers.update({"Hooked": "yes"}))
            client.event_hooks["response"].append(lambda response: seen.append(response.status_code))
            with client:
                client.get("/auth", auth=Twice())
                with client.stream("POST", "/stream", data={"f": "é"}, follow_redirects=True) as response:
                    seen += [[hop.url.raw_path for hop in (*response.history, response)], response.request.read()]
                copy.copy(client).get("/copy")
                pickle.loads(pickle.dumps(client.get("/pickled"))).raise_for_status()
            self.assertRaises(RuntimeError, client.get, "/closed")
            names = ["Own", "Cookie", "Hooked", "Authorization"]
            return seen, [(one.target, one.body, *map(one.headers.get, names)) for one in self.arrived(server, 6)]

        self.assertEqual(outcome(sidesign.httpx.Client("offblocks", agent=self.client), self.server),
                         outcome(httpx.Client(), self.stranger))

    def test_a_transport_cannot_take_a_signature_elsewhere(self):
        self.server.expect(503)
        self.stranger.expect()
        transport = Retrying()
        transport.elsewhere = httpx.URL(self.stranger.origin)
        with sidesign.httpx.Client("offblocks", agent=self.client, transport=transport) as client:
            self.assertRaises(httpx.LocalProtocolError, client.get, self.server.origin)
        self.assertEqual(self.stranger.arrivals, [])

    def test_the_callers_request_is_left_alone(self):
        server = self.providers["blox"]
        server.expect((307, "/moved"))
        with sidesign.httpx.Client("blox", agent=self.client, follow_redirects=True) as client:
            request = client.build_request("POST", server.origin, json={"b": 1, "a": 2})
            before = (request.url, request.headers.raw, request.content, dict(request.extensions))
            for _ in range(2):
                self.assertNotIn("Api-Key", client.send(request).request.headers)
                self.assertEqual((request.url, request.headers.raw, request.content, request.extensions), before)
        self.arrived(server, 3)

    def test_a_redirect_followed_by_hand_is_not_signed_for_a_stranger(self):
        self.server.expect((302, self.stranger.origin))
        self.stranger.expect()
        with sidesign.httpx.Client("offblocks", agent=self.client) as client:
            client.send(client.get(self.server.origin).next_request)
        self.assertNotIn("Signature", self.arrived(self.stranger, 1)[0].headers)
