// What only the Node client has. test_node.py runs it beside a real agent.

import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { context, propagation, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { W3CTraceContextPropagator } from "@opentelemetry/core";
import { Client, createFetch, createVerifier, RefusedError, UnreachableError } from "sidesign";

const agent = new Client();
const described = { profile: "blox", method: "POST", url: "https://api.example.com/v1/pay" }; // never dialled
const good = { valid: true, headers: {}, key: {} };
let sockets = 0;

async function listen(t, handler, ...address) {
  const server = http.createServer(handler).listen(...address);
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  return server;
}

async function provider(t, handler) {
  return `http://127.0.0.1:${(await listen(t, handler, 0, "127.0.0.1")).address().port}`;
}

// An agent that fails in ways that the real one cannot be made to. It notes each call's connection.
async function scripted(t, answers, timeout) {
  const socket = `${process.env.WORK}/node${sockets++}.sock`;
  const calls = [];
  const traces = [];
  const server = await listen(t, async (request, response) => {
    await text(request);
    calls.push(request.socket);
    traces.push(request.headers.traceparent);
    const answer = answers.length ? answers.shift() : good;
    if (answer === "hang up") request.socket.destroy();
    else if (answer !== "silence") response.end(JSON.stringify(answer));
  }, socket);
  return { client: new Client({ socket, timeout }), calls, traces, server, socket };
}

test("sign and verify", async () => {
  const signed = await agent.sign({ ...described, headers: new Headers({ Accept: "a" }), body: '{"b": "é"}', explain: true });
  assert.equal(signed.body, '{"b":"é"}');
  const received = { ...described, headers: signed.headers, body: Buffer.from(signed.body), explain: true };
  assert.deepEqual((await agent.verify(received)).key, signed.key);
  await assert.rejects(agent.verify(received), { code: "signature_replayed", retryable: false, base: Buffer.from(signed.base) });
});

test("profiles", async () => {
  const profile = await agent.profile("blox");
  assert.equal(profile.keys[0].id, "blox-key-1");
  assert.deepEqual((await agent.profiles())[0], profile);
  await assert.rejects(agent.profile("blox?é"), { code: "unknown_profile" });
});

test("refusals", async () => {
  await agent.sign({ ...described, profile: "slow" });
  await assert.rejects(agent.sign({ ...described, profile: "slow" }), (error) => error instanceof RefusedError && error.retryable && error.retryAfter > 0);
  await assert.rejects(agent.sign({ ...described, body: "\ud800" }), { code: "invalid_request" });
  await assert.rejects(agent.verify({ ...described, url: `${described.url}#a` }), { code: "invalid_request" });
  await assert.rejects(agent.verify({ ...described, body: { parsed: true } }), TypeError);
});

test("concurrent calls get their own answers", async () => {
  const paths = Array.from({ length: 64 }, (_, n) => `/${n}`);
  const signed = await Promise.all(paths.map((url) => agent.sign({ profile: "straitsx", method: "GET", url })));
  assert.deepEqual(signed.map(({ url }) => new URL(url).pathname), paths);
});

test("a connection is kept; a lost sign is repeated, but never a lost verify", async (t) => {
  const { client, calls } = await scripted(t, [good, "hang up", good, "hang up"]);
  await client.sign(described);
  await client.sign(described);
  await assert.rejects(client.verify(described), UnreachableError);
  assert.deepEqual(calls.map((socket) => calls.indexOf(socket)), [0, 0, 2, 2]);
});

test("verify dials again when its connection has just been closed", async (t) => {
  const { client, calls, server } = await scripted(t, []);
  await client.verify(described);
  server.closeAllConnections();
  await client.verify(described);
  assert.equal(calls.length, 2);
});

test("only a valid answer verifies", async (t) => {
  const { client } = await scripted(t, [{}, null, "ok", { valid: false }]);
  for (let n = 0; n < 4; n++) await assert.rejects(client.verify(described), UnreachableError);
});

test("the timeout", async (t) => {
  const { client } = await scripted(t, ["silence"], 10);
  await assert.rejects(client.sign(described), (error) => error instanceof UnreachableError && error.cause.name === "TimeoutError");
});

test("the caller's signal stops the wait for the agent, and for a body", async (t) => {
  const url = await provider(t, (_, response) => response.write("a start"));
  const { client } = await scripted(t, ["silence"], 600_000);
  await assert.rejects(createFetch("p", { agent: client })(url, { signal: AbortSignal.timeout(10) }), { name: "TimeoutError" });
  const stop = new AbortController();
  const response = await createFetch("blox")(new Request(url, { signal: stop.signal }));
  const body = response.text();
  stop.abort();
  await assert.rejects(body, { name: "AbortError" });
});

test("the caller's Request is left alone, and can be sent again", async (t) => {
  const url = await provider(t, (request, response) => request.pipe(response));
  const request = new Request(url, { method: "POST", headers: { "Content-Type": "application/json", "Content-Length": "8" }, body: '{"a": 1}' });
  const before = [...request.headers];
  for (let n = 0; n < 2; n++) assert.equal(await (await createFetch("blox")(request)).text(), '{"a":1}');
  assert.deepEqual([[...request.headers], request.bodyUsed], [before, false]);
});

test("forms are signed with the type and bytes that fetch gives them", async (t) => {
  const url = await provider(t, async (request, response) => {
    const received = { profile: "offblocks", method: "POST", url: url + request.url, headers: request.headers, body: await text(request) };
    response.end(await agent.verify(received).then(() => request.headers["content-type"], String));
  });
  const form = new FormData();
  form.set("é", new Blob(["file"]));
  const warned = once(process, "warning");
  for (const [body, type] of [[form, /^multipart/], [new URLSearchParams({ é: "a b" }), /urlencoded/], ["é", /^text\/plain/]]) {
    assert.match(await (await createFetch("offblocks")(url, { method: "POST", body })).text(), type);
  }
  assert.match((await warned)[0].message, /Idempotency-Key/);
  await assert.rejects(createFetch("offblocks")(url, { headers: { Name: "é" } }), { code: "invalid_request" });
});

test("redirect modes", async (t) => {
  const url = await provider(t, (request, response) => {
    const location = { "/start": "/end", "/loop": "/loop", "/data": "data:,text" }[request.url];
    response.writeHead(location ? 302 : 200, location && { location }).end();
  });
  const signing = createFetch("straitsx");
  const followed = await signing(`${url}/start`);
  assert.deepEqual([followed.status, followed.redirected, followed.url], [200, true, `${url}/end`]);
  assert.equal((await signing(`${url}/start`, { redirect: "manual" })).status, 302);
  await assert.rejects(signing(`${url}/start`, { redirect: "error" }), TypeError);
  await assert.rejects(signing(`${url}/loop`), /too many redirects/);
  await assert.rejects(signing(`${url}/data`), /not an HTTP URL/);
});

test("equal requests with equal signatures are not taken for repeats", async (t) => {
  let arrivals = 0;
  const url = await provider(t, (_, response) => response.end(String(++arrivals)));
  const { client } = await scripted(t, Array(8).fill({ headers: { Signature: "same" } }));
  await Promise.all(Array.from({ length: 8 }, () => createFetch("p", { agent: client })(url)));
  assert.equal(arrivals, 8);
});

test("the caller's trace is passed on: the active span's, or else the request's", async (t) => {
  context.setGlobalContextManager(new AsyncLocalStorageContextManager());
  propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  const url = await provider(t, (_, response) => response.end());
  const { socket, traces } = await scripted(t, []);
  const signing = createFetch("p", { agent: new Client({ socket, trace: (headers) => propagation.inject(context.active(), headers) }) });
  const given = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
  const span = { traceId: "4bf92f3577b34da6a3ce929d0e0e4736", spanId: "00f067aa0ba902b7", traceFlags: 1 };
  await signing(url);
  await signing(url, { headers: { Traceparent: "malformed" } });
  await signing(url, { headers: { Traceparent: given } });
  await context.with(trace.setSpanContext(context.active(), span), () => signing(url, { headers: { Traceparent: given } }));
  assert.deepEqual(traces, [undefined, undefined, given, `00-${span.traceId}-${span.spanId}-01`]);
});

test("verify takes the headers of an HTTP/2 server as they are", async (t) => {
  const utf8 = Buffer.from("Zoë").toString("latin1");
  const signed = await agent.sign({ profile: "named", method: "GET", url: described.url, headers: { Name: "Zoë" } });
  const server = http2.createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const session = http2.connect(`http://127.0.0.1:${server.address().port}`);
  t.after(() => (session.destroy(), server.close()));
  session.request({ ":path": "/v1/pay", ...signed.headers, name: utf8, city: "Z\xfcrich" });
  const [{ headers, method }] = await once(server, "request");
  assert.equal((await agent.verify({ profile: "named", method, url: described.url, headers })).valid, true);
});

test("a verifier needs its public URL, and logs warnings", async (t) => {
  for (const url of ["", "pay.example.com", "ftp://pay.example.com", "https://pay.example.com/?a", "https://u@pay.example.com"]) {
    assert.throws(() => createVerifier("p", url), TypeError);
  }
  const { client } = await scripted(t, [{ ...good, warnings: ["no time is signed"] }]);
  const warn = t.mock.fn();
  const verify = createVerifier("p", "https://pay.example.com", { agent: client, logger: { warn } });
  const url = await provider(t, (request, response) => verify(request, response, () => response.end("passed")));
  assert.equal(await (await fetch(url)).text(), "passed");
  assert.match(warn.mock.calls[0].arguments[0], /no time is signed/);
});
