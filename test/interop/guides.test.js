// StraitsX and Boxo publish no library. These follow their guides, with OpenSSL's signatures and Python's JSON.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import crypto from "node:crypto";
import { test } from "node:test";
import { bothWays, startAgent } from "./agent.js";
import { adding, everyKind, now, payment } from "./requests.js";
import { keys } from "./token.js";

const boxoKeys = { rsa: "md5", p384: "sha512", hmac: "sha224" };
const boxoForms = [{ spaces: false, sort_keys: false }, { spaces: true, sort_keys: true }];

const agent = await startAgent(bothWays({
  straitsx: { scheme: "straitsx", key: "ed25519", key_id: "kid" },
  ...Object.fromEntries(Object.entries(boxoKeys).map(([key, hash]) => [`boxo-${key}`, { scheme: "boxo", key, options: { client_id: "c-1", hash } }])),
  ...Object.fromEntries(boxoForms.map((form, i) => [`boxo-${i}`, { scheme: "boxo", key: "rsa", options: { client_id: "c-1", ...form } }])),
}));

function straitsXText({ method, url, headers, body = "" }) {
  const { pathname, search } = new URL(url);
  return Buffer.from([method, pathname, search.slice(1).split("&").sort().join("&"), headers["x-timestamp"], headers["x-nonce"], body].join("\n"));
}

for (const [name, request] of everyKind()) {
  test(`StraitsX's six lines, both ways, for ${name}`, async () => {
    const sent = await agent.sign("straitsx", request);
    assert.ok(crypto.verify(null, straitsXText(sent), keys.ed25519.publicKey, Buffer.from(sent.headers["x-signature"], "base64")));
    assert.equal(sent.headers["x-public-key-id"], "kid");

    const theirs = adding(sent, { "x-nonce": crypto.randomUUID() });
    await agent.acceptsOnce("straitsx", adding(theirs, { "x-signature": crypto.sign(null, straitsXText(theirs), keys.ed25519.privateKey).toString("base64") }));
  });
}

const boxoText = ({ method, url, headers, body = "" }) => Buffer.from(headers["x-timestamp"] + headers["x-client-id"] + method + url + body);

for (const [key, hash] of Object.entries(boxoKeys)) {
  const { privateKey, publicKey } = keys[key];
  const sign = (text) => (key === "hmac" ? crypto.createHmac(hash, privateKey).update(text).digest() : crypto.sign(hash, text, privateKey));
  const verify = (text, signature) => (key === "hmac" ? sign(text).equals(signature) : crypto.verify(hash, text, publicKey, signature));

  test(`Boxo's template, both ways, with ${key} and ${hash}`, async () => {
    for (const [name, request] of everyKind()) {
      const sent = await agent.sign(`boxo-${key}`, request);
      assert.ok(verify(boxoText(sent), Buffer.from(sent.headers["x-signature"], "base64")), name);
    }
    const theirs = payment({ "x-timestamp": String(now()), "x-client-id": "c-1" });
    await agent.acceptsOnce(`boxo-${key}`, adding(theirs, { "x-signature": sign(boxoText(theirs)).toString("base64") }));
  });
}

for (const [i, { spaces, sort_keys }] of boxoForms.entries()) {
  test(`Boxo's body is that of Python's json.dumps, ${spaces ? "spaced and sorted" : "compact"}`, async () => {
    const body = String.raw`{"z": [1, {"b": null, "a": true}, [], {}], "😀": "é\/<\u001f\n\u007f", "\ufb33": 12345678901234567890, "Z": -0.5}`;
    const dump = `json.dumps(json.loads(sys.stdin.buffer.read()), sort_keys=${+sort_keys}, separators=${spaces ? "None" : '(",", ":")'})`;
    const dumped = execFileSync("python3", ["-c", `import json, sys; print(${dump}, end="")`], { input: body, encoding: "utf8" });
    assert.equal((await agent.sign(`boxo-${i}`, { ...payment(), body })).body, dumped);
  });
}
