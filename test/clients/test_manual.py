"""Runs the examples in docs/clients.md, with loopback addresses in place of theirs."""

import http.client
import json
import re
import shutil
import subprocess
import sys

import sidesign

import rig
from rig import HERE, WORK

PAGE = (HERE / "../../docs/clients.md").read_text()
GO = {"GOPROXY": "off", "GOMODCACHE": str(WORK / "gomod"), "CGO_ENABLED": "0"}

# Servers that echo the body, around the page's lines that verify.
GO_SERVER = """package main
import ("io"; "net/http"; "os"; "github.com/sidesign/sidesign/client")
func main() {
    var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { io.Copy(w, r.Body) })
    %s
    panic(http.ListenAndServe("127.0.0.1:"+os.Args[1], handler))
}"""
WSGI_SERVER = """import sys, wsgiref.simple_server
def app(environ, start_response):
    start_response("200 OK", [])
    return [environ["wsgi.input"].read()]
%s
wsgiref.simple_server.make_server("127.0.0.1", int(sys.argv[1]), app).serve_forever()"""
EXPRESS_SERVER = """import express from "express";
const app = express();
%s
app.use((request, response) => request.pipe(response)).listen(Number(process.argv[2]), "127.0.0.1");"""


class Manual(rig.Case):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.proxy_port = rig.free_port()
        [profiles] = cls.examples("yaml")
        cls.proxy = cls.start_agent(f"keys: {json.dumps({'blox': rig.key_named('blox')})}\n{profiles}")

    @classmethod
    def examples(cls, language):
        page = PAGE.replace("https://api.blox.my", cls.providers["blox"].origin)
        page = page.replace("127.0.0.1:8081", f"127.0.0.1:{cls.proxy_port}")
        found = re.findall(rf"^```{language}\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)
        hosts = set(re.findall(r"https?://([\w.-]+)", "".join(found)))
        assert found and hosts <= {"127.0.0.1", "localhost", "pay.example.com"}, hosts  # the last is never dialled
        return found

    def check(self, example, path, *command):
        if not shutil.which(command[0]):
            self.skipTest(f"{command[0]} is not installed")
        path.parent.mkdir(exist_ok=True)
        path.write_text(example)
        self.providers["blox"].expect()
        self.providers["blox"].spent.clear()  # two agents sign these equal requests, maybe in one second
        self.assertEqual(self.run_program(*command, path, cwd=path.parent, env=GO), "200\n")
        [arrival] = self.arrived(self.providers["blox"], 1)
        self.assertEqual((arrival.method, arrival.path, arrival.body), ("POST", "/v1/checkout", b'{"amount":15000}'))

    def check_all(self, language, path, *command):
        for example in self.examples(language):
            if "Verifier" not in example:
                self.check(example, WORK / path, *command)

    def test_every_example_has_a_test(self):
        languages = set(re.findall(r"^```(\w+)$", PAGE, re.MULTILINE))
        self.assertEqual({name for name in languages if not hasattr(self, f"test_{name}")}, {"yaml"})

    def test_go(self):
        self.check_all("go", "go/signing/main.go", "go", "run")

    def test_go_verifier(self):
        folder = WORK / "go/verifying"
        folder.mkdir()
        (folder / "main.go").write_text(GO_SERVER % self.verifying("go"))
        self.run_program("go", "build", "-o", "server", cwd=folder, env=GO)
        self.check_server(folder / "server")

    def test_wsgi_verifier(self):
        self.check_server(sys.executable, "-c", WSGI_SERVER % self.verifying("python"))

    def test_express_verifier(self):
        (WORK / "node/server.js").write_text(EXPRESS_SERVER % self.verifying("js"))
        self.check_server("node", WORK / "node/server.js")

    def verifying(self, language):
        [example] = [example for example in self.examples(language) if "Verifier" in example]
        return example

    def check_server(self, *command):
        port = rig.free_port()
        server = subprocess.Popen([*command, str(port)], env=self.agent.environment,
                                  stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.addCleanup(server.wait)
        self.addCleanup(server.kill)
        rig.wait_for(server, lambda: rig.is_listening(port))
        connection = http.client.HTTPConnection("127.0.0.1", port)
        self.addCleanup(connection.close)

        def post(signed, body):
            connection.request("POST", "/orders/a%20b?page[n]=1", body, signed.headers)
            response = connection.getresponse()
            return response.status, response.read()

        good, elsewhere = [
            sidesign.Client(self.agent.socket).sign("boxo", "POST", origin + "/orders/a%20b?page[n]=1", body="[1]")
            for origin in ("https://pay.example.com", f"http://127.0.0.1:{port}")]
        self.assertEqual(post(elsewhere, b"[1]")[0], 401)
        self.assertEqual(post(good, b"[2]")[0], 401)
        self.assertEqual(post(good, b"[1]"), (200, b"[1]"))
        self.assertEqual(post(good, b"[1]")[0], 401)

    def test_python(self):
        self.check_all("python", "manual/example.py", sys.executable)

    def test_js(self):
        self.check_all("js", "node/example.js", "node")

    def test_sh(self):
        self.check_all("sh", "manual/example.sh", "sh", "-eu")

    def test_java(self):
        self.check_all("java", "manual/Checkout.java", "java")

    def test_php(self):
        self.check_all("php", "manual/example.php", "php")

    def test_ruby(self):
        self.check_all("ruby", "manual/example.rb", "ruby")
