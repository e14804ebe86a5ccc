"""A program for each client, which sends the requests that it is given."""

import base64
import json
import subprocess
import sys

from rig import HERE, WORK

COMMANDS = {
    "go": [WORK / "go/bin/application"],
    "node": ["node", WORK / "node/driver.js"],
    **{name: [sys.executable, HERE / "drivers/driver.py", name] for name in ("requests", "httpx", "async_httpx")},
}


class Sender:
    def __init__(self, client, agent):
        self.log = agent.folder / f"{client}.log"
        with open(self.log, "w") as log:
            self.process = subprocess.Popen(COMMANDS[client], env=agent.environment, text=True,
                                            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log)

    def send(self, profile, method, url, headers=None, body=b"", stream=False, dry=False):
        """Returns a status, an error code, "unreachable" or "failed". A dry run gives [allowed, rule, headers]."""
        order = {"profile": profile, "method": method, "url": url, "headers": headers or {},
                 "body": base64.b64encode(body).decode(), "stream": stream, "dry": dry}
        print(json.dumps(order), file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        assert answer, self.log.read_text()
        return json.loads(answer)

    def close(self):
        self.process.communicate(timeout=60)  # a kept connection must not keep it alive
