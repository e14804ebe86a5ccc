// The vendors' SDKs make tokens and verify none. So jose checks our signature, and the SDK says what the token must hold.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import { test } from "node:test";
import { generateJwt } from "@coinbase/cdp-sdk/auth";
import fireblocks from "@fireblocks/ts-sdk/dist/network/bearerTokenProvider.js";
import cybersource from "cybersource-rest-client/src/authentication/jwt/JWTSigToken.js";
import cybersourceKeys from "cybersource-rest-client/src/authentication/jwt/KeyCertificateGenerator.js";
import * as jose from "jose";
import * as oauth from "oauth4webapi";
import { startAgent } from "./agent.js";
import { everyKind, now, target } from "./requests.js";
import { imported, keys, privatePEM } from "./token.js";

const { d, x } = keys.ed25519.privateKey.export({ format: "jwk" });
const coinbaseSecret = Buffer.concat([d, x].map((part) => Buffer.from(part, "base64url"))).toString("base64");
const cybersourceSecret = crypto.randomBytes(32);
const coinbaseID = "organizations/o-1/apiKeys/k-1";
const oauthKeys = { p256: "ES256", rsa: "RS256", ed25519: "EdDSA" };

const agent = await startAgent({
  fireblocks: { scheme: "fireblocks", key: "rsa", key_id: "api-key" },
  "coinbase-p256": { scheme: "coinbase", key: "p256", key_id: coinbaseID },
  "coinbase-ed25519": { scheme: "coinbase", key: "coinbase", key_id: coinbaseID },
  "cybersource-rsa": { scheme: "cybersource", key: "rsa", key_id: "7001", options: { merchant_id: "shop" } },
  "cybersource-hmac": { scheme: "cybersource", key: "cybersource", key_id: "7001", options: { merchant_id: "shop" } },
  ...Object.fromEntries(Object.keys(oauthKeys).flatMap((key) => [
    [`assertion-${key}`, { scheme: "private-key-jwt", key, key_id: "kid", options: { client_id: 'app "1"' } }],
    [`dpop-${key}`, { scheme: "dpop", key }],
  ])),
}, {
  coinbase: imported("coinbase", coinbaseSecret),
  cybersource: imported("cybersource", cybersourceSecret.toString("base64"), "--hmac", "--encoding", "base64"),
});

const UUID = /^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/;
const bearer = (sent) => sent.headers.authorization.match(/^Bearer (\S+)$/)[1];
const parts = (token) => ({ header: jose.decodeProtectedHeader(token), claims: jose.decodeJwt(token) });

// Also stops the clock at the token's time, so that the SDK is asked about the same second.
async function verified(t, token, key, options) {
  const { protectedHeader: header, payload: claims } = await jose.jwtVerify(token, key, { maxTokenAge: 60, ...options });
  t.mock.method(Date, "now", () => claims.iat * 1000);
  return { header, claims };
}

for (const [name, request] of everyKind()) {
  test(`Fireblocks's SDK has the same token for ${name}`, async (t) => {
    const sent = await agent.sign("fireblocks", request);
    const ours = await verified(t, bearer(sent), keys.rsa.publicKey);
    const theirs = parts(new fireblocks.BearerTokenProvider("api-key", privatePEM("rsa")).getToken(sent.method, sent.url, sent.body));
    assert.deepEqual(ours, { header: theirs.header, claims: { ...theirs.claims, nonce: ours.claims.nonce, exp: ours.claims.exp } });
    assert.match(ours.claims.nonce, UUID);
    assert.ok(ours.claims.exp - ours.claims.iat < 30, "the guide allows less time than the SDK takes");
    assert.equal(sent.headers["x-api-key"], "api-key");
  });

  for (const [key, apiKeySecret] of Object.entries({ p256: privatePEM("p256"), ed25519: coinbaseSecret })) {
    test(`Coinbase's SDK has the same ${key} token for ${name}`, async (t) => {
      const sent = await agent.sign(`coinbase-${key}`, request);
      const ours = await verified(t, bearer(sent), keys[key].publicKey);
      const { host: requestHost, pathname: requestPath } = new URL(sent.url);
      const theirs = parts(await generateJwt({ apiKeyId: coinbaseID, apiKeySecret, requestMethod: sent.method, requestHost, requestPath }));
      // Advanced Trade's SDK has the same target under uri.
      const { uri = theirs.claims.uris[0], ...claims } = ours.claims;
      assert.equal(uri, theirs.claims.uris[0]);
      assert.deepEqual(claims, theirs.claims);
      assert.deepEqual(ours.header, { ...theirs.header, nonce: ours.header.nonce });
      assert.match(ours.header.nonce, /^([0-9a-f]{32}){1,2}$/);
    });
  }

  for (const [key, publicKey] of Object.entries({ rsa: keys.rsa.publicKey, hmac: cybersourceSecret })) {
    test(`CyberSource's SDK has the same ${key} token for ${name}`, async (t) => {
      const sent = await agent.sign(`cybersource-${key}`, request);
      const ours = await verified(t, bearer(sent), publicKey);
      t.mock.method(cybersourceKeys, "getRSAPrivateKey", () => privatePEM("rsa"));
      t.mock.method(cybersourceKeys, "getX509CertificateInCert", () => ({ subject: { attributes: [{ name: "serialNumber", value: "7001" }] } }));
      const settings = {
        getUseMetaKey: false, getMerchantID: "shop", getKeyAlias: "shop", getMerchantKeyID: "7001", isSharedSecretKeyType: key === "hmac",
        getMerchantsecretKey: cybersourceSecret.toString("base64"), getRunEnvironment: "api.example", getRequestType: sent.method, getRequestJsonData: sent.body ?? "",
      };
      const config = Object.fromEntries(Object.entries(settings).map(([getter, value]) => [getter, () => value]));
      const theirs = parts(cybersource.getToken({ ...config, requestTarget: target(sent) }, false, { debug() {}, error: assert.fail }));
      assert.deepEqual(ours, { header: theirs.header, claims: { ...theirs.claims, jti: ours.claims.jti } });
      assert.match(ours.claims.jti, UUID);
    });
  }
}

const server = { issuer: "https://auth.example", token_endpoint: "https://auth.example/oauth/token" };
const tokenCall = (body, headers = {}) => ({ method: "POST", url: server.token_endpoint, headers: { "content-type": "application/x-www-form-urlencoded", ...headers }, body });

for (const [key, alg] of Object.entries(oauthKeys)) {
  for (const form of ["grant_type=client_credentials", "grant_type=refresh_token&scope=a+b%20Zo%C3%AB&resource=1&resource=2", undefined]) {
    test(`oauth4webapi has the same ${alg} client assertion beside ${form ?? "no form"}`, async (t) => {
      const sent = await agent.sign(`assertion-${key}`, tokenCall(form));
      assert.ok(sent.body.startsWith(form ?? ""), "the caller's fields stay as they were");
      const ourForm = new URLSearchParams(sent.body);
      const ours = await verified(t, ourForm.get("client_assertion"), keys[key].publicKey);
      const theirForm = new URLSearchParams(form);
      const authenticate = oauth.PrivateKeyJwt({ key: await jose.importPKCS8(privatePEM(key), alg), kid: "kid" });
      await authenticate(server, { client_id: 'app "1"' }, theirForm, new Headers());
      const theirs = parts(theirForm.get("client_assertion"));
      // RFC 7523 lets the audience be the issuer or the token URL, and leaves typ and client_id open.
      assert.ok(Object.values(server).includes(ours.claims.aud));
      assert.deepEqual(ours.claims, { ...theirs.claims, jti: ours.claims.jti, aud: ours.claims.aud });
      // The library has moved on to RFC 9864's name for EdDSA.
      assert.deepEqual({ typ: "JWT", ...ours.header }, { typ: "JWT", ...theirs.header, alg: theirs.header.alg.replace("Ed25519", "EdDSA") });
      const fields = (all) => [...all].filter(([field]) => !["client_assertion", "client_id"].includes(field)).sort();
      assert.deepEqual(fields(ourForm), fields(theirForm));
    });
  }

  // oauth4webapi is the resource server here, with an access token that is bound to our key.
  for (const [name, request] of everyKind()) {
    test(`oauth4webapi accepts our ${alg} DPoP proof for ${name}`, async () => {
      const token = await new jose.SignJWT({ cnf: { jkt: await jose.calculateJwkThumbprint(await jose.exportJWK(keys[key].publicKey)) }, client_id: "c", sub: "s", jti: "j" })
        .setProtectedHeader({ alg: "ES384", typ: "at+jwt" }).setIssuer(server.issuer).setAudience("api").setIssuedAt().setExpirationTime("1m").sign(keys.p384.privateKey);
      const sent = await agent.sign(`dpop-${key}`, { ...request, headers: { ...request.headers, authorization: `DPoP ${token}` } });
      const options = { requireDPoP: true, [oauth.customFetch]: async () => Response.json({ keys: [await jose.exportJWK(keys.p384.publicKey)] }) };
      const validate = (url) => oauth.validateJwtAccessToken({ ...server, jwks_uri: "https://auth.example/jwks" }, new Request(url, sent), "api", options);
      await validate(sent.url);
      await assert.rejects(validate("https://api.example/other"), /htu/);
    });
  }

  test(`a ${alg} DPoP proof for the token call has the server's nonce, and no ath`, async () => {
    const sent = await agent.sign(`dpop-${key}`, tokenCall("grant_type=client_credentials", { "dpop-nonce": "n-1" }));
    const { payload: { jti, iat, ...claims } } = await jose.jwtVerify(sent.headers.dpop, jose.EmbeddedJWK, { typ: "dpop+jwt", algorithms: [alg] });
    assert.deepEqual(claims, { htm: "POST", htu: server.token_endpoint, nonce: "n-1" });
    assert.ok(jti.length >= 16 && Math.abs(iat - now()) < 60);
  });
}
