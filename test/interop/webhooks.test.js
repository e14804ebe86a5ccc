// Deliveries are made by the sender's own code, or where it has only a verifier, made here and put before that first.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import adyen from "@adyen/api-library/lib/src/utils/hmacValidator.js";
import * as github from "@octokit/webhooks-methods";
import * as gocardless from "gocardless-nodejs/webhooks";
import { Webhook } from "standardwebhooks";
import Stripe from "stripe";
import { startAgent } from "./agent.js";
import { adding, now } from "./requests.js";
import { imported, keys, save, secretText } from "./token.js";

const newSecret = () => "whsec_" + crypto.randomBytes(24).toString("base64");
const [current, next, stranger] = [newSecret(), newSecret(), newSecret()];
const adyenKey = crypto.randomBytes(32).toString("hex").toUpperCase();

// It holds {wise: {public_key, request}, truelayer: {jwks, request}}, from transferwise/digital-signatures-examples and TrueLayer/truelayer-signing.
const vectorsFile = path.join(process.env.SIDESIGN_VECTORS ?? "", "webhooks.json");
const vectors = process.env.SIDESIGN_VECTORS && fs.existsSync(vectorsFile) && JSON.parse(fs.readFileSync(vectorsFile));
const needsVectors = { skip: !vectors && "SIDESIGN_VECTORS names no folder with webhooks.json" };

const verifying = (scheme, ...verify_keys) => ({ scheme, verify_keys });

const agent = await startAgent({
  "straitsx-webhook": verifying("straitsx-webhook", "hmac"),
  "github-webhook": verifying("github-webhook", "hmac"),
  "gocardless-webhook": verifying("gocardless-webhook", "hmac"),
  "adyen-webhook": verifying("adyen-webhook", "adyen"),
  "wise-webhook": verifying("wise-webhook", "rsa"),
  "stripe-webhook": verifying("stripe-webhook", "stripe", "stripe-next"),
  "standard-webhooks": { ...verifying("standard-webhooks", "standard", "standard-next"), key: "standard" },
  ...(vectors && { "wise-vector": verifying("wise-webhook", "wise"), "truelayer-vector": verifying("truelayer-webhook", "truelayer") }),
}, {
  adyen: imported("adyen", adyenKey, "--hmac", "--encoding", "hex"),
  stripe: imported("stripe", current, "--hmac"),
  standard: imported("standard", current, "--hmac", "--encoding", "base64"),
  "stripe-next": { uri: `file:${save("next.txt", next + "\n")}?type=hmac` },
  "standard-next": { uri: "file:next.txt?type=hmac&encoding=base64" },
  ...(vectors && {
    wise: { uri: `file:${save("wise.txt", vectors.wise.public_key)}` },
    truelayer: { uri: `jwks:${save("truelayer.json", JSON.stringify(vectors.truelayer.jwks))}` },
  }),
});

const delivery = (body, headers) => adding({ method: "POST", url: "https://app.example/hooks?from=a%20b", headers: { "content-type": "application/json" }, body }, headers);
const tampered = (request) => ({ ...request, body: request.body + " " });
const event = () => `{"id":"${crypto.randomUUID()}","events":[]}`;
const bodies = () => [event(), '{\r\n  "to": "Zoë 😀 \\u00e9",\n  "amount": 10.50, "note": "{timestamp}"\n}\n', "id=1&note=a+b%26c"];

const mac = (body) => crypto.createHmac("sha256", secretText).update(body).digest("hex");

for (const [scheme, sign] of Object.entries({
  "github-webhook": async (body) => ({ "X-Hub-Signature-256": await github.sign(secretText, body) }),
  "adyen-webhook": (body) => ({ HmacSignature: new adyen.default().calculateHmac(body, adyenKey) }),
  "gocardless-webhook": (body) => {
    gocardless.verifySignature(body, secretText, mac(body));
    return { "Webhook-Signature": mac(body) };
  },
  "straitsx-webhook": (body) => ({ "Xfers-Signature": mac(body) }),
  "wise-webhook": (body) => ({ "X-Signature-SHA256": crypto.sign("sha256", Buffer.from(body), keys.rsa.privateKey).toString("base64") }),
})) {
  test(`${scheme}, which signs no time, is accepted on each retry with a warning`, async () => {
    for (const body of bodies()) {
      const genuine = delivery(body, await sign(body));
      for (const attempt of ["first", "retry"]) {
        const { answer } = await agent.verify(scheme, genuine);
        assert.ok(answer.valid && answer.warnings?.length > 0, `${attempt}: ${JSON.stringify(answer)}`);
      }
      const [[name, value]] = Object.entries(await sign(body));
      for (const forged of [tampered(genuine), delivery(body), delivery(body, { [name]: "" }), delivery(body, { [name]: value.slice(0, -4) })]) {
        assert.match(await agent.verdict(scheme, forged), /^signature_invalid/);
      }
    }
  });
}

// Each gives a delivery with one signature for each secret, as the sender writes them while it rotates.
const timedSenders = {
  "stripe-webhook"(payload, timestamp, secrets) {
    const headers = secrets.map((secret) => Stripe.webhooks.generateTestHeaderString({ payload, timestamp, secret }));
    return delivery(payload, { "Stripe-Signature": [`t=${timestamp}`, ...headers.map((header) => header.split(",")[1]), `v0=${mac("")}`].join(",") });
  },
  "standard-webhooks"(body, timestamp, secrets) {
    const id = `msg_${mac(body).slice(0, 24)}`;
    const signatures = secrets.map((secret) => new Webhook(secret).sign(id, new Date(timestamp * 1000), body));
    return delivery(body, { "webhook-id": id, "webhook-timestamp": String(timestamp), "webhook-signature": [`v1a,${"A".repeat(86)}==`, ...signatures].join(" ") });
  },
};

for (const [scheme, send] of Object.entries(timedSenders)) {
  const acceptsOnce = (request) => agent.acceptsOnce(scheme, request, tampered(request));

  test(`${scheme} accepts each delivery once, and only while it is fresh`, async () => {
    for (const body of bodies()) {
      await acceptsOnce(send(body, now(), [current]));
    }
    await acceptsOnce(send(event(), now() - 200, [next]));
    assert.match(await agent.verdict(scheme, send(event(), now() - 400, [current])), /^signature_expired/);
    assert.match(await agent.verdict(scheme, send(event(), now(), [stranger])), /^signature_invalid/);
  });

  test(`${scheme} finds the good signature beside another, in either order`, async () => {
    await acceptsOnce(send(event(), now(), [stranger, current]));
    await acceptsOnce(send(event(), now(), [current, stranger]));
  });

  test(`${scheme} refuses a replay from which one of two good signatures was taken`, async () => {
    const [body, time] = [event(), now()];
    await acceptsOnce(send(body, time, [current, next]));
    for (const secret of [current, next]) {
      assert.match(await agent.verdict(scheme, send(body, time, [secret])), /^signature_replayed/);
    }
  });

  test(`${scheme} does not try signatures without end`, async () => {
    assert.match(await agent.verdict(scheme, send(event(), now(), [...Array.from({ length: 50 }, newSecret), current])), /^signature_invalid/);
  });
}

test("the Standard Webhooks library accepts our deliveries", async () => {
  for (const [i, body] of bodies().slice(0, 2).entries()) {
    const sent = await agent.sign("standard-webhooks", delivery(body, i === 0 ? { "webhook-id": "msg_1" } : {}));
    assert.deepEqual(new Webhook(current).verify(sent.body, sent.headers), JSON.parse(body));
    assert.throws(() => new Webhook(current).verify(tampered(sent).body, sent.headers), /No matching signature/);
    assert.equal(sent.headers["webhook-id"] === "msg_1", i === 0, "a retry must keep its id");
  }
});

test("Wise's published delivery", needsVectors, async () => {
  assert.equal(await agent.verdict("wise-vector", vectors.wise.request), "valid");
  assert.match(await agent.verdict("wise-vector", tampered(vectors.wise.request)), /^signature_invalid/);
});

// Only a signature that matches gets as far as its age.
test("TrueLayer's published delivery of 2021, under its key set with a short coordinate", needsVectors, async () => {
  assert.match(await agent.verdict("truelayer-vector", vectors.truelayer.request), /^signature_expired/);
  assert.match(await agent.verdict("truelayer-vector", tampered(vectors.truelayer.request)), /^signature_invalid/);
});
