"""The agent on SoftHSM, with a checking server for each provider."""

import functools
import itertools
import json
import os
import socket
import subprocess
import time
import unittest
from pathlib import Path
from urllib.parse import quote

from cryptography.hazmat.primitives.serialization import load_pem_public_key

from provider import Provider
from schemes import CHECKS

HERE = Path(__file__).resolve().parent
WORK = Path(os.environ["WORK"])
HSM = WORK / "hsm"
API_KEY = "the-profile's-api-key"
JSON = {"Content-Type": "application/json"}
numbers = itertools.count()

# A proxy named in the environment must not get these requests.
for variable in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[variable]


def wait_for(process, condition):
    deadline = time.monotonic() + 60
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"{process.args} did not start")
        time.sleep(0.01)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def key_named(name):
    module = quote(os.environ["SOFTHSM2_MODULE"])
    return {"uri": f"pkcs11:token=sidesign;object={name}?module-path={module}&pin-source=file:{quote(str(HSM))}/pin"}


class Agent:
    def __init__(self, config):
        self.folder = WORK / f"agent{next(numbers)}"
        self.folder.mkdir()
        self.socket = str(self.folder / "agent.sock")
        self.environment = {**os.environ, "SIDESIGN_SOCKET": self.socket, "SOFTHSM2_CONF": str(HSM / "softhsm2.conf")}
        (self.folder / "config.yaml").write_text(config)
        self.start()

    def start(self):
        command = [os.environ["SIDESIGN_BIN"], "serve", "--config", self.folder / "config.yaml"]
        with open(self.folder / "log", "a") as log:
            self.process = subprocess.Popen(command, env=self.environment, stderr=log)
        try:
            wait_for(self.process, self.is_ready)
        except RuntimeError as error:
            self.stop()
            raise RuntimeError((self.folder / "log").read_text()) from error

    def is_ready(self):
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(self.socket):
                return False
            probe.sendall(b"GET /readyz HTTP/1.0\r\n\r\n")
            return b" 200 " in probe.recv(64)

    def stop(self, abruptly=False):
        self.process.kill() if abruptly else self.process.terminate()
        self.process.wait(60)


class Case(unittest.TestCase):
    """Has one agent for the class, with a profile and a server for each provider, and a stranger at another origin."""

    @classmethod
    def setUpClass(cls):
        cls.providers = {}
        for name, check in CHECKS.items():
            key = load_pem_public_key((HSM / "public" / f"{name}-key-1.pem").read_bytes())
            cls.providers[name] = Provider(functools.partial(check, key=key))
        cls.stranger = Provider(lambda _: None)
        for server in [cls.stranger, *cls.providers.values()]:
            cls.addClassCleanup(server.stop)
        cls.agent = cls.start_agent(json.dumps({
            "limits": {"max_body": "1MiB", "timeout": "60s"},
            "keys": {**{name: key_named(name) for name in CHECKS}, **cls.more_keys()},
            "profiles": {
                **{name: cls.profile(name) for name in CHECKS},
                "limited": {**cls.profile("straitsx"), "proxy": "unix:limited.sock", "allow": {"methods": ["POST"]}},
                "slow": {**cls.profile("straitsx"), "proxy": "", "rate": {"per_second": 0.001, "burst": 1}},
                **cls.more_profiles(),
            },
        }))

    @classmethod
    def more_keys(cls):
        return {}

    @classmethod
    def more_profiles(cls):
        return {}

    @classmethod
    def start_agent(cls, config):
        agent = Agent(config)
        cls.addClassCleanup(agent.stop)
        return agent

    @classmethod
    def profile(cls, name):
        identity = {"options": {"client_id": "c-1"}} if name == "boxo" else {"key_id": {"tag": "key-id"}}
        return {"scheme": name, "key": name, "verify_keys": [name], "headers": {"Api-Key": API_KEY},
                "base_url": cls.providers[name].origin, "proxy": f"unix:{name}.sock", **identity}

    def arrived(self, server, count):
        """Returns what the server got, all of it well signed."""
        self.assertEqual([arrival.fault for arrival in server.arrivals], [""] * count)
        return server.arrivals

    def run_program(self, *command, agent=None, **options):
        """Returns what it printed."""
        environment = {**(agent or self.agent).environment, **options.pop("env", {})}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300, **options)
        self.assertEqual(done.returncode, 0, done.stdout + done.stderr)
        return done.stdout
