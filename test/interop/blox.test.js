// BLOX publishes no library. Its document's sample uses canonicalize, and its wallet keys need an Ethereum library.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import { test } from "node:test";
import canonicalize from "canonicalize";
import { Signature, Wallet, keccak256, recoverAddress, sha256, verifyMessage } from "ethers";
import { bothWays, startAgent } from "./agent.js";
import { digest, everyRequest, payment } from "./requests.js";
import { keys } from "./token.js";

const recoveries = {
  sha256: (base, signature) => recoverAddress(sha256(base), signature),
  keccak256: (base, signature) => recoverAddress(keccak256(base), signature),
  eip191: verifyMessage,
};

const agent = await startAgent(bothWays({
  ed25519: { scheme: "blox", key: "ed25519", key_id: "kid" },
  p256: { scheme: "blox", key: "p256", key_id: "kid" },
  ...Object.fromEntries(Object.keys(recoveries).map((hash) => [hash, { scheme: "blox", key: "secp256k1", options: { hash } }])),
}));

const wallet = new Wallet("0x" + Buffer.from(keys.secp256k1.privateKey.export({ format: "jwk" }).d, "base64url").toString("hex"));
const canonicalDigest = (body) => `sha-256=:${digest("sha256", body && canonicalize(JSON.parse(body)))}:`;
const signatureOf = (sent) => Buffer.from(sent.headers.signature.match(/^sig1=:(.+):$/)[1], "base64");

function baseOf({ method, url, headers, body }) {
  const lines = {
    "@method": method,
    "@path": new URL(url).pathname,
    "content-digest": canonicalDigest(body),
    "content-type": headers["content-type"],
    "@signature-params": headers["signature-input"].slice("sig1=".length),
  };
  return Buffer.from(Object.entries(lines).map(([name, value]) => `"${name}": ${value}`).join("\n"));
}

test("the body that we send is canonicalize's", async () => {
  const body = String.raw`{"z": [1.50, 1E3, -0, 1e-7, 1e21], "\ud83d\ude00": "\u00e9\/\u001f", "\ufb33": {"b": null, "a": true}}`;
  const sent = await agent.sign("ed25519", { ...payment(), body });
  assert.equal(sent.body, canonicalize(JSON.parse(body)));
  assert.ok(crypto.verify(null, baseOf(sent), keys.ed25519.publicKey, signatureOf(sent)));
});

for (const [key, hash] of Object.entries({ ed25519: null, p256: "sha256" })) {
  test(`node:crypto accepts our ${key} signature of every kind of write`, async () => {
    for (const request of everyRequest().filter(({ method }) => method !== "GET")) {
      const sent = await agent.sign(key, request);
      assert.ok(crypto.verify(hash, baseOf(sent), { key: keys[key].publicKey, dsaEncoding: "ieee-p1363" }, signatureOf(sent)), sent.url);
    }
  });
}

for (const [hash, recover] of Object.entries(recoveries)) {
  test(`ethers recovers the key id from our ${hash} signatures`, async () => {
    const seen = new Set();
    for (let count = 0; count < 40; count++) {
      const sent = await agent.sign(hash, payment());
      const signature = Signature.from("0x" + signatureOf(sent).toString("hex"));
      assert.ok(signature.isValid(), "s is high");
      assert.equal(recover(baseOf(sent), signature), wallet.address);
      assert.ok(sent.headers["signature-input"].endsWith(`;keyid="${wallet.address}";alg="ecdsa-secp256k1-sha256"`));
      seen.add(signatureOf(sent)[64]);
    }
    assert.deepEqual([...seen].sort(), [27, 28]);
  });
}

test("we accept a wallet's signature, over a body that was not sent in canonical form", async () => {
  const request = payment();
  request.headers["content-digest"] = canonicalDigest(request.body);
  request.headers["signature-input"] =
    `sig1=(@method @path content-digest content-type);created=${Math.floor(Date.now() / 1000)};keyid="${wallet.address}";alg="ecdsa-secp256k1-sha256"`;
  request.headers.signature = `sig1=:${Buffer.from((await wallet.signMessage(baseOf(request))).slice(2), "hex").toString("base64")}:`;
  await agent.acceptsOnce("eip191", request);
});
