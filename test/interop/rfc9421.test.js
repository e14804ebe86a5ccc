import assert from "node:assert/strict";
import crypto from "node:crypto";
import { test } from "node:test";
import { createSigner, createVerifier, httpbis } from "http-message-signatures";
import { bothWays, startAgent } from "./agent.js";
import { altered, digest, everyRequest, payment } from "./requests.js";
import { keys } from "./token.js";

const algorithms = {
  "rsa-pss-sha512": "rsa",
  "rsa-v1_5-sha256": "rsa",
  "hmac-sha256": "hmac",
  "ecdsa-p256-sha256": "p256",
  "ecdsa-p384-sha384": "p384",
  ed25519: "ed25519",
};
const everyComponent = ["@method", "@target-uri", "@authority", "@scheme", "@request-target", "@path", "@query", '@query-param;name="a"',
  "content-digest", "x-list", "x-list;bs", "x-dict;sf", 'x-dict;key="b"'];
const structured = { "x-list": ["one ", " two, three"], "x-dict": "a=1,   b=(x  y);q" };

const agent = await startAgent(bothWays({
  ...Object.fromEntries(Object.entries(algorithms).map(([alg, key]) =>
    [alg, { scheme: "rfc9421", key, key_id: "kid", options: alg.includes("pss") ? { rsa_padding: "pss" } : {} }])),
  everything: { scheme: "rfc9421", key: "ed25519", key_id: "kid", options: { components: everyComponent } },
  offblocks: { scheme: "offblocks", key: "p384", key_id: "kid" },
  ...Object.fromEntries(["p521", "ed25519"].map((key) => [`upvest-${key}`, { scheme: "upvest", key, key_id: "kid", headers: { "Upvest-Client-Id": "c-1" } }])),
}));

const verifierOf = (alg) => createVerifier(keys[algorithms[alg]].publicKey, alg);
const signerOf = (alg) => createSigner(keys[algorithms[alg]].privateKey, alg, "theirs");

async function libraryAccepts(request, verify, keyID = "kid") {
  const keyLookup = async ({ keyid }) => (keyid === keyID ? { verify } : null);
  assert.equal(await httpbis.verifyMessage({ keyLookup }, request), true);
  assert.equal(await httpbis.verifyMessage({ keyLookup }, altered(request)), false);
}

function librarySigns(key, fields = ["@method", "@target-uri", "content-type", "content-digest"], headers = {}) {
  const request = payment(headers);
  request.headers["content-digest"] = `sha-512=:${digest("sha512", request.body)}:`;
  return httpbis.signMessage({ key, fields }, request);
}

// The library's own RSA-PSS signer uses the longest salt that fits, where RFC 9421 has 64 bytes.
const pssByTheRFC = {
  alg: "rsa-pss-sha512",
  sign: async (base) => crypto.sign("sha512", base, { key: keys.rsa.privateKey, padding: crypto.constants.RSA_PKCS1_PSS_PADDING, saltLength: 64 }),
};

for (const alg of Object.keys(algorithms)) {
  test(`http-message-signatures accepts our ${alg}`, async () => {
    const sent = await agent.sign(alg, payment());
    assert.equal(sent.headers["content-digest"], `sha-256=:${digest("sha256", sent.body)}:`);
    await libraryAccepts(sent, verifierOf(alg));
  });

  test(`we accept its ${alg}`, async () => {
    const received = await librarySigns(alg === pssByTheRFC.alg ? pssByTheRFC : signerOf(alg));
    assert.match(await agent.verdict(alg, { ...received, body: "{}" }), /does not match the sha-512/);
    await agent.acceptsOnce(alg, received);
  });
}

test("we refuse RSA-PSS with a salt longer than the RFC's", async () => {
  assert.match(await agent.verdict("rsa-pss-sha512", await librarySigns(signerOf("rsa-pss-sha512"))), /^signature_invalid/);
});

test("http-message-signatures accepts every kind of request", async () => {
  for (const request of everyRequest()) {
    await libraryAccepts(await agent.sign("ed25519", request), verifierOf("ed25519"));
  }
});

test("every kind of component, both ways", async () => {
  await libraryAccepts(await agent.sign("everything", payment(structured)), verifierOf("ed25519"));
  await agent.acceptsOnce("everything", await librarySigns(signerOf("ed25519"), everyComponent, structured));
});

test("our signature beside the library's leaves both valid", async () => {
  const theirs = await librarySigns(signerOf("ecdsa-p256-sha256"));
  const { Signature: signature, "Signature-Input": input, ...others } = theirs.headers;
  const both = await agent.sign("ed25519", { ...theirs, headers: { ...others, signature, "signature-input": input } });
  await libraryAccepts(both, verifierOf("ed25519"));
  await libraryAccepts(both, verifierOf("ecdsa-p256-sha256"), "theirs");
});

test("the library that OffBlocks names accepts its preset", async () => {
  for (const request of everyRequest({ headers: { authorization: "Bearer t" } })) {
    await libraryAccepts(await agent.sign("offblocks", request), verifierOf("ecdsa-p384-sha384"));
  }
});

test("Upvest's preset is the library's base under DER and SHA-512, or Ed25519", async () => {
  const verify = async (base, signature) => crypto.verify("sha512", base, { key: keys.p521.publicKey, dsaEncoding: "der" }, signature);
  for (const request of [payment({ authorization: "Bearer t" }), ...everyRequest()]) {
    await libraryAccepts(await agent.sign("upvest-p521", request), verify);
    await libraryAccepts(await agent.sign("upvest-ed25519", request), verifierOf("ed25519"));
  }
});
