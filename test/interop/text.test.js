// Schemes that sign a text of their own making.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import { test } from "node:test";
import amazon from "@amazonpay/amazon-pay-api-sdk-nodejs/src/clientHelper.js";
import * as binance from "@binance/common";
import { ApiKeyStamper } from "@turnkey/api-key-stamper";
import { verifyStampSignature } from "@turnkey/crypto";
import { AlipaySdk } from "alipay-sdk";
import OAuth from "mastercard-oauth1-signer";
import urllib from "urllib";
import { startAgent } from "./agent.js";
import { adding, everyKind, target } from "./requests.js";
import { keys, privatePEM, publicPEM, secretText } from "./token.js";

const binanceKeys = { ed25519: { privateKey: privatePEM("ed25519") }, rsa: { privateKey: privatePEM("rsa") }, hmac: { apiSecret: secretText } };
const turnkeySchemes = { p256: "P256", secp256k1: "SECP256K1", ed25519: "ED25519" };
const consumerKey = "client-1!0a1b2c0000000000000000";

const agent = await startAgent({
  ...Object.fromEntries(Object.keys(binanceKeys).map((key) => [`binance-${key}`, { scheme: "binance", key, key_id: "api-key" }])),
  ...Object.fromEntries(Object.keys(turnkeySchemes).map((key) => [`turnkey-${key}`, { scheme: "turnkey", key }])),
  mastercard: { scheme: "mastercard", key: "rsa", key_id: consumerKey },
  "amazon-pay": { scheme: "amazon-pay", key: "rsa", key_id: "LIVE-1" },
  alipay: { scheme: "alipay", key: "rsa", key_id: "2014060600164699" },
});

for (const [key, credentials] of Object.entries(binanceKeys)) {
  for (const [name, [method, query, form]] of Object.entries({
    "no parameters": ["GET", {}],
    "an order in the query": ["POST", { symbol: "LTCBTC", side: "BUY", quantity: "1", recvWindow: "5000" }],
    "an order in the query and the body": ["POST", { symbol: "LTCBTC" }, { side: "BUY", newClientOrderId: "a/b" }],
    "an order in the body": ["POST", {}, { symbol: "LTCBTC", side: "BUY" }],
    "escaped and non-ASCII values": ["GET", { symbols: '["BTC","１２３"]', note: "a b+c&d=e" }],
  })) {
    test(`Binance's library gives the same ${key} signature for ${name}`, async () => {
      const url = `https://api.example/api/v3/order?${binance.buildQueryString(query)}`.replace(/\?$/, "");
      const body = form && binance.buildQueryString(form);
      const sent = await agent.sign(`binance-${key}`, { method, url, body, headers: form ? { "content-type": "application/x-www-form-urlencoded" } : {} });
      const timestamp = Number(new URL(sent.url).searchParams.get("timestamp"));
      const signature = binance.getSignature(credentials, { ...query, timestamp }, form);
      assert.equal(sent.url, `https://api.example/api/v3/order?${binance.buildQueryString({ ...query, timestamp, signature })}`);
      assert.ok(Math.abs(timestamp - Date.now()) < 60_000);
      assert.deepEqual([sent.body, sent.headers["x-mbx-apikey"]], [body, "api-key"]);
    });
  }
}

// The library takes a query as an object, so it cannot repeat a name. Binance's guide signs the query as it is sent.
test("node:crypto accepts Binance's preset for a query with repeated values", async () => {
  const { url } = await agent.sign("binance-ed25519", { method: "GET", url: "https://api.example/api/v3/order?s=b&a=1&s=a" });
  const [, query, signature] = url.match(/\?(s=b&a=1&s=a&timestamp=\d{13})&signature=([\w%]+)$/);
  assert.ok(crypto.verify(null, Buffer.from(query), keys.ed25519.publicKey, Buffer.from(decodeURIComponent(signature), "base64")));
});

for (const [name, request] of everyKind()) {
  test(`Mastercard's signer gives the same header for ${name}`, async (t) => {
    const sent = await agent.sign("mastercard", request);
    const ours = sent.headers.authorization;
    t.mock.method(OAuth, "getNonce", () => ours.match(/oauth_nonce="([A-Za-z0-9]{8,})"/)[1]);
    t.mock.method(OAuth, "getTimestamp", () => ours.match(/oauth_timestamp="(\d{10})"/)[1]);
    const fields = (header) => header.split(/[ ,]/).sort();
    assert.deepEqual(fields(ours), fields(OAuth.getAuthorizationHeader(sent.url, sent.method, sent.body, consumerKey, privatePEM("rsa"))));
  });
}

for (const [region, origin] of Object.entries({ na: "https://pay-api.amazon.com", eu: "https://pay-api.amazon.eu", jp: "https://pay-api.amazon.jp" })) {
  const requests = everyKind({ origin, headers: region === "eu" ? {} : { "x-amz-pay-idempotency-key": "i-1" } });
  for (const [name, request] of region === "jp" ? requests.slice(0, 1) : requests) {
    test(`Amazon Pay's SDK signs the same text in ${region} for ${name}`, async (t) => {
      // The SDK takes a query as an object, so it cannot repeat a name; and it always signs its own User-Agent.
      const config = { region, publicKeyId: "LIVE-1", privateKey: privatePEM("rsa"), algorithm: "AMZN-PAY-RSASSA-PSS-V2" };
      const userAgent = amazon.signHeaders(config, {})["user-agent"];
      const sent = await agent.sign("amazon-pay", adding({ ...request, url: request.url.replace("&status=open", "") }, { "user-agent": userAgent, "x-amz-pay-region": region }));
      const { pathname, searchParams } = new URL(sent.url);
      t.mock.timers.enable({ apis: ["Date"], now: Date.parse(sent.headers["x-amz-pay-date"]) });
      const signing = t.mock.method(crypto.Sign.prototype, "update");
      const theirs = amazon.signHeaders(config, {
        method: sent.method, urlFragment: pathname.slice(1), queryParams: Object.fromEntries(searchParams), payload: sent.body, headers: request.headers,
      });
      const [start, signature] = sent.headers.authorization.split("Signature=");
      assert.deepEqual({ ...sent.headers, authorization: start }, { ...theirs, authorization: theirs.authorization.split("Signature=")[0] });
      const key = { key: keys.rsa.publicKey, padding: crypto.constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 };
      assert.ok(crypto.verify("sha256", Buffer.from(signing.mock.calls[0].arguments[0]), key, Buffer.from(signature, "base64")));
    });
  }
}

for (const appAuthToken of [undefined, "merchant-token"]) {
  for (const [name, request] of everyKind({ headers: appAuthToken ? { "alipay-app-auth-token": appAuthToken } : {} })) {
    test(`Alipay's SDK signs the same text for ${name}${appAuthToken ? ", on a merchant's behalf" : ""}`, async (t) => {
      const body = request.body && JSON.parse(request.body); // the SDK writes the JSON itself
      const sent = await agent.sign("alipay", { ...request, body: JSON.stringify(body) });
      const sdk = new AlipaySdk({ appId: "2014060600164699", privateKey: privatePEM("rsa"), keyType: "PKCS8", alipayPublicKey: publicPEM("rsa"), endpoint: "https://api.example" });
      const sending = t.mock.method(urllib, "request", () => Promise.reject(new Error("not sent")));
      const signing = t.mock.method(crypto.Sign.prototype, "update");
      await assert.rejects(sdk.curl(sent.method, target(sent), { body, appAuthToken }), /not sent/);

      const shape = /^ALIPAY-SHA256withRSA (app_id=2014060600164699,nonce=[0-9a-f-]{36},timestamp=\d{13}),sign=(\S+)$/;
      const [, theirStart] = sending.mock.calls[0].arguments[1].headers.authorization.match(shape);
      const [, ourStart, signature] = sent.headers.authorization.match(shape);
      const text = signing.mock.calls[0].arguments[0].replace(theirStart, ourStart);
      assert.ok(crypto.verify("sha256", Buffer.from(text), keys.rsa.publicKey, Buffer.from(signature, "base64")));
    });
  }
}

function compressed(key) {
  const { x, y } = keys[key].publicKey.export({ format: "jwk" });
  const [xBytes, yBytes] = [x, y ?? ""].map((part) => Buffer.from(part, "base64url"));
  return y ? crypto.ECDH.convertKey(Buffer.concat([Buffer.of(4), xBytes, yBytes]), keys[key].publicKey.asymmetricKeyDetails.namedCurve, null, "hex", "compressed") : xBytes.toString("hex");
}

const readStamp = (header) => JSON.parse(Buffer.from(header.match(/^[\w-]+$/)[0], "base64url"));

for (const [name, request] of everyKind().filter(([, { body }]) => body)) {
  test(`Turnkey's libraries accept our stamp on ${name}, and make the same`, async () => {
    const sent = await agent.sign("turnkey-p256", request);
    const ours = readStamp(sent.headers["x-stamp"]);
    assert.equal(await verifyStampSignature(ours.publicKey, ours.signature, sent.body), true);
    assert.equal(await verifyStampSignature(ours.publicKey, ours.signature, "{}"), false);
    const apiPrivateKey = Buffer.from(keys.p256.privateKey.export({ format: "jwk" }).d, "base64url").toString("hex");
    const theirs = await new ApiKeyStamper({ apiPublicKey: compressed("p256"), apiPrivateKey }).stamp(sent.body);
    assert.deepEqual(ours, { ...readStamp(theirs.stampHeaderValue), signature: ours.signature });
  });

  // Its Node libraries have only P-256.
  for (const key of ["secp256k1", "ed25519"]) {
    test(`node:crypto accepts our ${key} stamp for Turnkey on ${name}`, async () => {
      const sent = await agent.sign(`turnkey-${key}`, request);
      const { signature, ...others } = readStamp(sent.headers["x-stamp"]);
      assert.deepEqual(others, { publicKey: compressed(key), scheme: `SIGNATURE_SCHEME_TK_API_${turnkeySchemes[key]}` });
      assert.ok(crypto.verify(key === "ed25519" ? null : "sha256", Buffer.from(sent.body), keys[key].publicKey, Buffer.from(signature, "hex")));
    });
  }
}
