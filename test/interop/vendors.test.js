import assert from "node:assert/strict";
import crypto from "node:crypto";
import { test } from "node:test";
import openPayments from "@interledger/http-signature-utils";
import kalshi from "kalshi-typescript/dist/auth.js";
import * as webBotAuth from "web-bot-auth";
import { signerFromJWK, verifierFromJWK } from "web-bot-auth/crypto";
import Formatter from "wechatpay-axios-plugin/lib/formatter.js";
import Rsa from "wechatpay-axios-plugin/lib/rsa.js";
import { bothWays, startAgent } from "./agent.js";
import { adding, altered, everyKind, everyRequest, lookup, payment, target } from "./requests.js";
import { keys, privatePEM } from "./token.js";

const agent = await startAgent(bothWays({
  "bot-ed25519": { scheme: "web-bot-auth", key: "ed25519" },
  "bot-rsa": { scheme: "web-bot-auth", key: "rsa" },
  "open-payments": { scheme: "open-payments", key: "ed25519", key_id: "kid" },
  kalshi: { scheme: "kalshi", key: "rsa", key_id: "kid" },
  wechatpay: { scheme: "wechatpay", key: "rsa", key_id: "1DDE55AD", options: { merchant_id: "1900009191" } },
}));

const jwk = (key) => ({ ...key.export({ format: "jwk" }), alg: key.asymmetricKeyType === "rsa" ? "PS512" : "EdDSA" });

for (const key of ["ed25519", "rsa"]) {
  test(`Cloudflare's web-bot-auth, both ways, with ${key}`, async () => {
    const signer = await signerFromJWK(jwk(keys[key].privateKey));
    const verifier = await verifierFromJWK(jwk(keys[key].publicKey));
    for (const request of [lookup({ "signature-agent": '"https://bot.example"' }), ...everyRequest()]) {
      const sent = await agent.sign(`bot-${key}`, request);
      await webBotAuth.verify(sent, (base, signature, params) => {
        assert.equal(params.keyid, signer.keyid);
        assert.ok(webBotAuth.validateNonce(params.nonce));
        return verifier(base, signature, params);
      });
      await assert.rejects(webBotAuth.verify(altered(sent), verifier), /invalid signature/);

      const times = { created: new Date(), expires: new Date(Date.now() + 60_000) };
      await agent.acceptsOnce(`bot-${key}`, adding(request, await webBotAuth.signatureHeaders(request, signer, times)));
    }
  });
}

for (const [name, request] of [...everyKind({ headers: { authorization: "GNAP t" } }), ["a write with no type and no grant", { ...payment(), headers: {} }]]) {
  test(`Interledger's http-signature-utils, both ways, for ${name}`, async () => {
    const sent = await agent.sign("open-payments", request);
    assert.ok(openPayments.validateSignatureHeaders(sent));
    assert.equal(await openPayments.validateSignature(jwk(keys.ed25519.publicKey), sent), true);
    assert.equal(await openPayments.validateSignature(jwk(keys.ed25519.publicKey), altered(sent)), false);

    const headers = { ...request.headers };
    delete headers["content-type"]; // the library sets its own
    // It digests the JSON as it would write it, so that is what must be sent.
    const compact = { ...sent, headers, body: sent.body && JSON.stringify(JSON.parse(sent.body)) };
    const theirs = await openPayments.createHeaders({ request: compact, privateKey: keys.ed25519.privateKey, keyId: "kid" });
    await agent.acceptsOnce("open-payments", adding(compact, theirs));
  });
}

for (const [name, request] of everyKind()) {
  test(`Kalshi's SDK signs the same text, in the same headers, for ${name}`, async (t) => {
    const sent = await agent.sign("kalshi", request);
    // The SDK has no verifier, so it is given our time and asked what it would sign.
    const sdk = new kalshi.KalshiAuth("kid", privatePEM("rsa"));
    t.mock.method(Date, "now", () => Number(sent.headers["kalshi-access-timestamp"]));
    const signing = t.mock.method(sdk, "signPssText");
    const theirs = adding(request, sdk.generateAuthHeaders(request.method, new URL(request.url).pathname));
    const signature = sent.headers["kalshi-access-signature"];
    assert.deepEqual(sent.headers, { ...theirs.headers, "kalshi-access-signature": signature });
    const key = { key: keys.rsa.publicKey, padding: crypto.constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 };
    assert.ok(crypto.verify("sha256", Buffer.from(signing.mock.calls[0].arguments[0]), key, Buffer.from(signature, "base64")));
    await agent.acceptsOnce("kalshi", theirs);
  });
}

// WeChat Pay's own SDKs are not on npm; this one is the community's.
test("wechatpay-axios-plugin signs to the same bytes", async () => {
  const fields = (header) => header.split(/[ ,]/).sort();
  for (const request of everyRequest()) {
    const ours = (await agent.sign("wechatpay", request)).headers.authorization;
    const [, nonce, timestamp] = ours.match(/nonce_str="(\w{32})",timestamp="(\d+)"/);
    const signature = Rsa.sign(Formatter.request(request.method, target(request), timestamp, nonce, request.body), keys.rsa.privateKey);
    assert.deepEqual(fields(ours), fields(Formatter.authorization("1900009191", nonce, signature, timestamp, "1DDE55AD")));
  }
});
