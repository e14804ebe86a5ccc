"""What every verifying middleware must do, each on a real server, with curl as the sender."""

import asyncio
import hmac
import random
import socket
import subprocess
import sys

import rig
import sidesign
import sidesign.asgi
import sidesign.wsgi
from rig import HERE, WORK

PUBLIC = "https://pay.example.com/edge"
SECRET = b"a secret of thirty-two characters"
RULES = {"components": ["@method", "@target-uri", "name;bs?", "list?", "cookie?", "content-digest?"],
         "params": ["created", "keyid", "nonce"]}


class Case(rig.Case):
    @classmethod
    def more_profiles(cls):
        hooks = {"scheme": "rfc9421", "key": "blox", "key_id": "k", "verify_keys": ["blox"], "options": RULES}
        return {"hooks": hooks, "busy": {**hooks, "rate": {"per_second": 0.001, "burst": 1}},
                "github": {"scheme": "github-webhook", "verify_keys": ["secret"]}}

    @classmethod
    def more_keys(cls):
        (WORK / "secret").write_bytes(SECRET)
        return {"secret": {"uri": f"file:{WORK}/secret?type=hmac"}}

    def sign(self, target="/hooks/a", body=b"{}", headers={}, method="POST", origin=PUBLIC):
        signed = sidesign.Client(self.agent.socket).sign("hooks", method, origin + target, headers, body)
        return [f"{name}: {value}" for name, value in signed.headers.items()]


class Receiving:
    curl_options = []
    lower_case_method = 400

    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.port, cls.log = rig.free_port(), cls.agent.folder / "receiver.log"
        with open(cls.log, "w") as log:
            server = subprocess.Popen([str(word).format(port=cls.port) for word in cls.command], cwd=HERE / "drivers",
                                      env=cls.agent.environment, stdout=log, stderr=log)
        cls.addClassCleanup(server.wait, 60)
        cls.addClassCleanup(server.terminate)
        rig.wait_for(server, lambda: rig.is_listening(cls.port))

    def deliver(self, lines, target="/hooks/a", body=b"{}", method="POST", profile="hooks"):
        """Returns the status and the body, and keeps the Retry-After."""
        command = ["curl", "-sS", "-m", "60", *self.curl_options, "-X", method, "--request-target", target,
                   "-w", "%{stderr}%{http_code} %header{retry-after}", *["--data-binary", "@-"] * bool(body)]
        for line in [f"Profile: {profile}", "Expect:", *lines]:
            command += ["-H", line]
        done = subprocess.run([*command, f"http://127.0.0.1:{self.port}"], input=body, capture_output=True)
        status, self.retry_after = done.stderr.splitlines()[-1].split(b" ")
        return int(status), done.stdout

    def test_a_good_request_passes_once_with_its_body(self):
        for body in [b"", b"\xff\r\n", random.Random(1).randbytes(300_000)]:
            for more in [[], ["Late: 1"]]:
                lines = self.sign(body=body) + more
                self.assertEqual(self.deliver(lines, body=body), (200, body))
                self.assertEqual(self.deliver(lines, body=body), (401, b"Unauthorized\n"))
        self.assertEqual(self.deliver(self.sign(body=b"", method="GET"), body=b"", method="GET"), (200, b""))

    def test_a_changed_request_is_refused_and_only_the_log_says_why(self):
        lines = self.sign()
        for change in [{"body": b"[]"}, {"target": "/hooks/b"}, {"target": "/hooks/a?b"}, {"method": "PUT"}]:
            self.assertEqual(self.deliver(lines, **change), (401, b"Unauthorized\n"))
        self.assertEqual(self.deliver([])[0], 401)
        self.assertEqual(self.deliver(lines)[0], 200)
        self.assertIn("signature_invalid", self.log.read_text())

    def test_a_webhook_with_no_time_passes_each_time_with_a_warning(self):
        lines = ["X-Hub-Signature-256: sha256=" + hmac.new(SECRET, b"{ }", "sha256").hexdigest()]
        statuses = [self.deliver(lines, body=body, profile="github")[0] for body in (b"{ }", b"{ }", b"{}")]
        self.assertEqual(statuses, [200, 200, 401])
        self.assertIn("signs no time", self.log.read_text())

    def test_the_target_is_taken_as_it_arrived(self):
        for target in ["/hooks/a%2fb%41?page[n]=1&q=%c3%a9+", "/hooks//a;b"]:
            self.assertEqual(self.deliver(self.sign(target), target)[0], 200)

    def test_only_the_public_url_names_the_server(self):
        claims = ["Host: other.example.com", "X-Forwarded-Host: other.example.com", "X-Forwarded-Proto: https"]
        self.assertEqual(self.deliver(self.sign() + claims)[0], 200)
        self.assertEqual(self.deliver(self.sign(origin="https://other.example.com") + claims)[0], 401)

    def test_latin_1_passes_where_nobody_signed_it_and_nowhere_else(self):
        self.assertEqual(self.deliver([*self.sign(), b"City: Z\xfcrich"])[0], 200)
        self.assertEqual(self.deliver([*self.sign(), b"Name: Zo\xeb"])[0], 401)  # covered where present
        for signed, sent in [("Zoë", [b"Zo\xeb"]), ("Zo\ufffd", [b"Zo\xeb"]), ("Zo", [b"Zo", b"\xeb"]),
                             ("Zoë", ["ZoÃ«".encode()])]:
            lines = self.sign(headers={"Name": signed})
            self.assertEqual(self.deliver([*lines, *(b"Name: " + value for value in sent)])[0], 401)
            self.assertEqual(self.deliver([*lines, b"Name: " + signed.encode()])[0], 200)

    def test_a_header_of_several_lines(self):
        self.assertEqual(self.deliver([*self.sign(headers={"List": ["a", "b"]}), "List: a", "List: b"])[0], 200)

    def test_a_chunked_body(self):
        chunked = ["Transfer-Encoding: chunked"]
        self.assertEqual(self.deliver(self.sign() + chunked), (200, b"{}"))
        self.assertEqual(self.deliver(chunked, body=bytes(300_001))[0], 413)

    def test_what_cannot_be_checked(self):
        self.assertEqual(self.deliver([], body=bytes(300_001))[0], 413)
        # These have no body: over HTTP/2, curl may lose an answer that comes while it is still sending.
        purge = self.sign(body=b"", method="PURGE")
        self.assertEqual(self.deliver(purge, body=b"", method="purge")[0], self.lower_case_method)
        self.assertEqual(self.deliver(self.sign("/hooks/a?b", b""), "/hooks/a?b#&c", b"")[0], 400)

    def test_a_body_that_is_cut_short_is_turned_away(self):
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            connection.sendall(b"POST /hooks/a HTTP/1.1\r\nHost: a\r\nProfile: hooks\r\nContent-Length: 9\r\n\r\n{}")
            connection.shutdown(socket.SHUT_WR)
            rig.wait_for(self.agent.process, lambda: "cut short" in self.log.read_text())

    def test_the_sender_is_not_blamed_for_the_agent(self):
        self.assertEqual(self.deliver(self.sign(), profile="absent"), (500, b"Internal Server Error\n"))
        self.assertEqual([self.deliver(self.sign(), profile="busy")[0] for _ in range(2)], [200, 503])
        self.assertGreater(int(self.retry_after), 0)
        lines = self.sign()
        self.agent.stop()
        self.addCleanup(self.agent.start)
        self.assertEqual(self.deliver(lines), (503, b"Service Unavailable\n"))


class Go(Receiving, Case):
    command = [WORK / "go/bin/receiver", "{port}"]


class Gunicorn(Receiving, Case):
    command = [sys.executable, "-m", "gunicorn", "--bind", "127.0.0.1:{port}", "receiver:wsgi"]
    lower_case_method = 200  # it raises the case for the application too

    def test_a_header_of_several_lines(self):
        """WSGI servers join the lines with a bare comma, where a signature has a comma and a space."""
        lines = self.sign(headers={"List": ["a", "b"]})
        self.assertEqual(self.deliver([*lines, "List: a", "List: b"])[0], 401)
        self.assertEqual(self.deliver([*lines, "List: a, b"])[0], 200)


class Wsgiref(Gunicorn):
    """It keeps no raw target, and reads no chunks."""

    command = [sys.executable, "receiver.py", "{port}"]
    lower_case_method = 400

    def test_the_target_is_taken_as_it_arrived(self):
        for target, status in [("/hooks/%C3%A9%20;a@b?page[n]=%2f", 200), ("/hooks/a%2Fb", 401)]:
            self.assertEqual(self.deliver(self.sign(target), target)[0], status)

    def test_a_chunked_body(self):
        self.assertEqual(self.deliver([*self.sign(body=b""), "Transfer-Encoding: chunked"])[0], 400)


class Uvicorn(Receiving, Case):
    command = [sys.executable, *"-m uvicorn --host 127.0.0.1 --port {port} --lifespan off receiver:asgi".split()]


class NodeHttp(Receiving, Case):
    command = ["node", WORK / "node/receiver.js", "http", "{port}"]


class Express(Receiving, Case):
    command = ["node", WORK / "node/receiver.js", "express", "{port}"]

    def test_a_parser_in_front_is_a_fault_in_the_set_up(self):
        self.assertEqual(self.deliver(self.sign("/parsed", b""), "/parsed")[0], 500)
        self.assertIn("before any body parser", self.log.read_text())


class NodeHttp2(Receiving, Case):
    command = ["node", WORK / "node/receiver.js", "http2", "{port}"]
    curl_options = ["--http2-prior-knowledge"]
    test_a_body_that_is_cut_short_is_turned_away = None  # it is written in HTTP/1

    def test_a_cookie_in_pieces(self):
        lines = self.sign(headers={"Cookie": "a=1; b=2"})
        self.assertEqual(self.deliver([*lines, "Cookie: a=1", "Cookie: b=2"])[0], 200)


class PythonAlone(Case):
    def test_other_kinds_of_asgi_connection(self):
        def outcome(scope):
            seen = []

            async def note(message, *_):
                seen.append(message["type"])

            verifier = sidesign.asgi.Verifier(note, "hooks", PUBLIC, agent=sidesign.Client(self.agent.socket))
            asyncio.run(verifier(scope, None, note))
            return seen

        headers = [line.encode().split(b": ", 1) for line in self.sign("/feed", b"", method="GET")]
        handshake = {"type": "websocket", "path": "/feed", "headers": headers}
        self.assertEqual([outcome(handshake), outcome(handshake), outcome({"type": "lifespan"})],
                         [["websocket"], ["websocket.close"], ["lifespan"]])

    def test_a_verifier_needs_its_public_url(self):
        for url in ["", "pay.example.com", "ftp://pay.example.com", PUBLIC + "?a", "https://u@pay.example.com"]:
            self.assertRaises(ValueError, sidesign.wsgi.Verifier, None, "hooks", url)

    def test_verify_takes_headers_as_frameworks_give_them(self):
        for city in [b"Z\xfcrich", "Zürich", "Z\udcfcrich"]:
            headers = {**dict(line.split(": ", 1) for line in self.sign()), ":path": "/hooks/a", "City": city}
            verified = sidesign.Client(self.agent.socket).verify("hooks", "POST", PUBLIC + "/hooks/a", headers, "{}")
            self.assertEqual((verified.key.name, verified.warnings), ("blox", []))
