"""Dry runs, and the refusals of a spending limit, through every client."""

import contextlib
import json
import socket

import rig
from rig import JSON
from senders import COMMANDS, Sender

RULE = {"name": "payouts", "methods": ["POST"], "body": {"/amount": {"max": "70"}},
        "spend": [{"amount": "/amount", "max": "100", "window": "24h"}]}


class Spending(rig.Case):
    def each_client(self, case, store="memory", **allow):
        server = self.providers["straitsx"]
        profile = {**self.profile("straitsx"), "proxy": "", "allow": {"rules": [RULE], **allow}}
        agent = self.start_agent(json.dumps({
            "store": {"url": store}, "limits": {"timeout": "60s"}, "keys": {"straitsx": rig.key_named("straitsx")},
            "profiles": dict.fromkeys(COMMANDS, profile)}))
        for client in COMMANDS:
            with self.subTest(client), contextlib.closing(Sender(client, agent)) as sender:
                server.expect()
                case(lambda amount, dry=False: sender.send(
                    client, "POST", server.origin + "/v1/pay", JSON, b'{"amount": %d}' % amount, dry=dry), server)

    def test_a_dry_run_gives_the_verdict_and_charges_nothing(self):
        def case(pay, server):
            self.assertEqual([pay(60, dry=True), pay(60, dry=True)], [[True, "payouts", 0]] * 2)
            self.assertEqual([pay(71, dry=True), pay(71)], ["forbidden"] * 2)
            self.assertEqual([pay(60), pay(60, dry=True), pay(60)], [200, "limit_exceeded", "limit_exceeded"])
            self.arrived(server, 1)
        self.each_client(case)

    def test_a_trial_signs_what_its_dry_run_would_not_allow(self):
        self.each_client(lambda pay, _: self.assertEqual([pay(71, dry=True), pay(71)], [[False, "payouts", 0], 200]),
                         enforce=False)

    def test_nothing_is_sent_while_the_store_is_away(self):
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            self.each_client(lambda pay, server: self.assertEqual((pay(1), server.arrivals), ("store_unavailable", [])),
                             store=f"redis://127.0.0.1:{closed.getsockname()[1]}")
