// Genuine requests of the kinds that verifiers are known to refuse.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import path from "node:path";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { createSigner, httpbis } from "http-message-signatures";
import { startAgent } from "./agent.js";
import { adding, digest, lookup, payment, target } from "./requests.js";
import { folder, keys } from "./token.js";

const agent = await startAgent({
  partner: { scheme: "rfc9421", verify_keys: ["ed25519"] },
  bot: { scheme: "web-bot-auth", verify_keys: ["ed25519"] },
  mastodon: { scheme: "mastodon", verify_keys: ["rsa"] },
});

const partner = createSigner(keys.ed25519.privateKey, "ed25519", "partner");
const stranger = createSigner(crypto.generateKeyPairSync("ed25519").privateKey, "ed25519", "stranger");
const usual = ["@method", "@target-uri", "content-type", "content-digest"];

const digested = (request) => adding(request, { "content-digest": `sha-256=:${digest("sha256", request.body)}:` });

async function signed(...signatures) {
  let request = digested(payment());
  for (const signature of signatures) {
    request = await httpbis.signMessage({ fields: usual, ...signature }, request);
  }
  return request;
}

test("a good signature under any label, before or after a stranger's under sig1", async () => {
  const [good, other] = [{ key: partner, name: "partner-2" }, { key: stranger, name: "sig1" }];
  for (const signatures of [[good], [other, good], [good, other], [{ ...other, fields: ["@method"] }, good]]) {
    await agent.acceptsOnce("partner", await signed(...signatures));
  }
});

test("one signature cannot lend its coverage to another", async () => {
  assert.match(await agent.verdict("partner", await signed({ key: stranger, name: "sig1" }, { key: partner, name: "sig2", fields: ["@method"] })), /^signature_invalid/);
});

test("a replay with a label changed or a stranger's signature added is still a replay", async () => {
  const request = await signed({ key: partner, name: "sig1" });
  assert.equal(await agent.verdict("partner", request), "valid");
  const relabelled = Object.fromEntries(Object.entries(request.headers).map(([name, value]) => [name, value.replace(/^sig1=/, "again=")]));
  for (const replay of [{ ...request, headers: relabelled }, await httpbis.signMessage({ key: stranger, name: "sig0", fields: usual }, request)]) {
    assert.match(await agent.verdict("partner", replay), /^signature_replayed/);
  }
});

test("signatures are not tried without end", async () => {
  const many = Array.from({ length: 50 }, (_, i) => ({ key: stranger, name: `s${i}` }));
  assert.match(await agent.verdict("partner", await signed(...many, { key: partner, name: "last" })), /^signature_invalid/);
});

const fromBot = (signatureAgent, fields) => httpbis.signMessage({
  key: partner, name: "sig2", fields, params: ["created", "keyid", "alg", "expires", "nonce", "tag"],
  paramValues: { tag: "web-bot-auth", nonce: crypto.randomBytes(64).toString("base64"), expires: new Date(Date.now() + 60_000) },
}, lookup({ "signature-agent": signatureAgent }));

test("Web Bot Auth with Signature-Agent as a dictionary, or with @target-uri for @authority", async () => {
  await agent.acceptsOnce("bot", await fromBot('sig2="https://bot.example"', ["@authority", 'signature-agent;key="sig2"']));
  await agent.acceptsOnce("bot", await fromBot('"https://bot.example"', ["@target-uri", "signature-agent"]));
  assert.match(await agent.verdict("bot", await fromBot('sig2="https://bot.example"', ["@authority"])), /^signature_invalid/);
  assert.match(await agent.verdict("bot", await fromBot('"https://bot.example"', ["@path", "signature-agent"])), /^signature_invalid/);
});

test("an RFC 9421 delivery on the mastodon preset", async () => {
  const key = createSigner(keys.rsa.privateKey, "rsa-v1_5-sha256", "https://social.example/actor#main-key");
  const deliver = (fields) => httpbis.signMessage({ key, name: "sig1", fields, params: ["created", "keyid"] }, digested(payment()));
  await agent.acceptsOnce("mastodon", await deliver(["@method", "@target-uri", "content-digest"]));
  assert.match(await agent.verdict("mastodon", await deliver(["@method", "@target-uri"])), /^signature_invalid/);
});

// Sends a request through one of Node's servers, and gives it as the handler would pass it on.
async function received(t, server, send) {
  const socketPath = path.join(folder, "server.sock");
  await once(server.listen(socketPath), "listening");
  t.after(() => server.close());
  const arriving = once(server, "request");
  send(socketPath);
  const [request, response] = await arriving;
  const body = await text(request);
  response.end();
  return { method: request.method, url: `https://api.example${request.url}`, headers: request.headers, body };
}

test("the headers of Node's HTTP/2 server, pseudo-headers included", async (t) => {
  const request = await signed({ key: partner });
  const arrived = await received(t, http2.createServer(), (socketPath) => {
    const session = http2.connect("http://api.example", { path: socketPath });
    session.request({ ":authority": "api.example", ":method": request.method, ":path": target(request), ...request.headers }).end(request.body).on("close", () => session.close()).resume();
  });
  assert.equal(arrived.headers[":authority"], "api.example");
  await agent.acceptsOnce("partner", arrived);
});

test("a Latin-1 byte in a header that nobody signed, as Node's server has it", async (t) => {
  const request = adding(await signed({ key: partner }), { "x-city": "Orléans" });
  const arrived = await received(t, http.createServer(), (socketPath) => {
    http.request({ socketPath, path: target(request), method: request.method, headers: request.headers, agent: false }, (response) => response.resume()).end(Buffer.from(request.body));
  });
  assert.equal(arrived.headers["x-city"], "Orléans");
  await agent.acceptsOnce("partner", arrived);
});
