import assert from "node:assert/strict";
import { test } from "node:test";
import fintecture from "fintecture-client/lib/src/services/ApiService.js";
import fintectureCrypto from "fintecture-client/lib/src/utils/Crypto.js";
import { cavage, createVerifier } from "http-message-signatures";
import httpSignature from "http-signature";
import { bothWays, startAgent } from "./agent.js";
import { altered, digest, everyKind, everyRequest, lowerCased, payment, target, withHost } from "./requests.js";
import { keys, privatePEM, publicPEM } from "./token.js";

const algorithms = { rsa: "rsa-sha256", p256: "ecdsa-sha256", hmac: "hmac-sha256" };
const timed = ["(request-target)", "(created)", "(expires)", "host", "digest"];

const agent = await startAgent(bothWays({
  ...Object.fromEntries(Object.keys(algorithms).map((key) => [key, { scheme: "cavage", key, key_id: "kid", options: { header: "Authorization" } }])),
  timed: { scheme: "cavage", key: "ed25519", key_id: "kid", options: { components: timed } },
  fintecture: { scheme: "fintecture", key: "rsa", key_id: "app-1" },
  mastodon: { scheme: "mastodon", key: "rsa", key_id: "https://social.example/actor#main-key" },
}));

function libraryAccepts(sent, key, headers) {
  const verdict = (request) => {
    const parsed = httpSignature.parseRequest({ ...withHost(request), url: target(request) }, { headers, strict: true });
    return key === "hmac" ? httpSignature.verifyHMAC(parsed, keys.hmac.privateKey.export()) : httpSignature.verifySignature(parsed, publicPEM(key));
  };
  assert.equal(verdict(sent), true);
  assert.equal(verdict(altered(sent)), false);
  if (sent.body) {
    assert.equal(sent.headers.digest, `SHA-256=${digest("sha256", sent.body)}`);
  }
}

function librarySigns(key, options) {
  const request = withHost(payment());
  request.headers.digest = `SHA-256=${digest("sha256", request.body)}`;
  const outgoing = {
    method: request.method,
    path: target(request),
    getHeader: (name) => request.headers[name.toLowerCase()],
    setHeader: (name, value) => (request.headers[name.toLowerCase()] = value),
  };
  httpSignature.signRequest(outgoing, { keyId: "theirs", key: key === "hmac" ? keys.hmac.privateKey.export() : privatePEM(key), ...options });
  return request;
}

for (const [key, algorithm] of Object.entries(algorithms)) {
  const headers = ["(request-target)", "host", "date", "digest"];
  test(`http-signature accepts our ${algorithm}`, async () => libraryAccepts(await agent.sign(key, payment()), key, headers));
  test(`we accept its ${algorithm}`, () => agent.acceptsOnce(key, librarySigns(key, { algorithm, headers })));
}

test("we accept its (created) and (expires)", () => agent.acceptsOnce("timed", librarySigns("ed25519", { headers: timed, authorizationHeaderName: "Signature" })));

test("http-message-signatures accepts our hs2019 with (created) and (expires)", async () => {
  const sent = withHost(await agent.sign("timed", payment()));
  const keyLookup = async () => ({ verify: createVerifier(keys.ed25519.publicKey, "ed25519") });
  assert.equal(await cavage.verifyMessage({ keyLookup }, sent), true);
  assert.equal(await cavage.verifyMessage({ keyLookup }, altered(sent)), false);
});

test("http-signature accepts Mastodon's preset", async () => {
  for (const request of everyRequest()) {
    libraryAccepts(await agent.sign("mastodon", request), "rsa", ["(request-target)", "host", "date", ...(request.body ? ["digest"] : [])]);
  }
});

const app = { app_id: "app-1", private_key: privatePEM("rsa") };

for (const [name, request] of everyKind()) {
  test(`Fintecture's client signs ${name} to the same bytes`, async () => {
    const sent = await agent.sign("fintecture", request);
    libraryAccepts(sent, "rsa", ["(request-target)", "date", "x-request-id"]);
    const parts = { ...sent.headers, "(request-target)": `${request.method.toLowerCase()} ${target(request)}` };
    assert.equal(sent.headers.signature, fintectureCrypto.createSignatureHeader(parts, app, ["(request-target)", "date", "digest", "x-request-id"]));
  });

  test(`we accept ${name} from Fintecture's client`, () => {
    const headers = lowerCased(fintecture.getHeaders(request.method, target(request), "token", app, request.body));
    return agent.acceptsOnce("fintecture", { ...request, headers });
  });
}
