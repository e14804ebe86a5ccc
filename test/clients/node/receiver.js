// Echoes each verified body, on the kind of server that is named. The header Profile picks the verifier.

import http from "node:http";
import http2 from "node:http2";
import { setImmediate } from "node:timers/promises";

import express from "express";
import { createVerifier } from "sidesign";

const [kind, port] = process.argv.slice(2);

async function verify(request, response, next) {
  if (request.headers.late) await setImmediate(); // as after other middleware, when a short body has all arrived
  return createVerifier(request.headers.profile, "https://pay.example.com/edge/", { maxBody: 300_000 })(request, response, next);
}

function plain(request, response) {
  verify(request, response, () => {
    const chunks = [];
    request.on("data", (chunk) => chunks.push(chunk)).on("end", () => response.end(Buffer.concat(chunks)));
  });
}

function routed() {
  const parse = express.raw({ type: () => true, limit: "1mb" });
  const echo = (request, response) => response.end(request.body);
  return express().use("/parsed", parse, verify, echo).use("/hooks", verify, parse, echo);
}

const server = kind === "http2" ? http2.createServer(plain) : http.createServer(kind === "express" ? routed() : plain);
server.listen(Number(port), "127.0.0.1");
