"""Runs node/client.test.js and the type check, against the installed package."""

import rig
from provider import BREAK_OFF, HANG_UP
from rig import WORK


class Node(rig.Case):
    @classmethod
    def more_profiles(cls):
        return {"named": {"scheme": "rfc9421", "key": "blox", "key_id": "k", "verify_keys": ["blox"],
                          "options": {"components": ["@method", "@target-uri", "name;bs"]}}}

    def node(self, *arguments, **variables):
        return self.run_program("node", *arguments, cwd=WORK / "node", env=variables)

    def test_calls_and_connections(self):
        self.assertIn("\n# fail 0\n", self.node("--test-reporter=tap", "client.test.js"))

    def test_types(self):
        options = "--strict --noEmit --module nodenext --target es2023 --types node".split()
        self.assertEqual(self.node("node_modules/typescript/bin/tsc", *options, "types.ts"), "")

    def test_it_loads_with_require_and_has_no_dependencies(self):
        exported = self.node("--print", "Object.keys(require('sidesign')).join()")
        self.assertEqual(exported, "Client,RefusedError,UnreachableError,createFetch,createVerifier\n")
        self.assertNotIn('"dependencies"', (WORK / "node/node_modules/sidesign/package.json").read_text())

    def test_a_repeat_below_fetch_is_signed_afresh_once_or_not_made(self):
        server = self.providers["offblocks"]
        cases = [("plain", [421], "200", 2), ("plain", [421] * 9, "TypeError", 2), ("retrying", [HANG_UP], "200", 2),
                 ("retrying", [BREAK_OFF], "TypeError", 1), ("redirecting", [(307, "/moved")], "TypeError", 1)]
        for how in ("retrying", "dns, retry", "retry, dns", "proxy"):
            cases += [(how, [503], "200", 2), (how, [503] * 9, "TypeError", 2)]
        for library in ("undici", "undici7"):
            for how, answers, outcome, count in cases:
                with self.subTest(library=library, how=how, answers=answers):
                    server.expect(*answers)
                    self.assertEqual(self.node("repeat.js", server.origin, how, library, "offblocks").strip(), outcome)
                    arrivals = self.arrived(server, count)
                    self.assertEqual(len({arrival.headers["Idempotency-Key"] for arrival in arrivals}), 1)
                    self.assertNotIn("sidesign", "".join(str(arrival.headers) for arrival in arrivals))
