import assert from "node:assert/strict";
import { test } from "node:test";
import * as jose from "jose";
import * as truelayer from "truelayer-signing";
import { startAgent } from "./agent.js";
import { adding, everyKind, now } from "./requests.js";
import { keys, privatePEM, publicPEM } from "./token.js";

const agent = await startAgent({
  truelayer: { scheme: "truelayer", key: "p521", key_id: "kid" },
  "truelayer-webhook": { scheme: "truelayer-webhook", verify_keys: ["p521"] },
  "open-banking-uk": { scheme: "open-banking-uk", key: "rsa", key_id: "kid", options: { identity: "org-1/statement-1" } },
});

const headerOf = (detached) => JSON.parse(Buffer.from(detached.split(".")[0], "base64url"));

for (const [name, request] of everyKind({ headers: { "idempotency-key": "i-1" } })) {
  test(`TrueLayer's library accepts ${name}`, async () => {
    const sent = await agent.sign("truelayer", request);
    const signature = sent.headers["tl-signature"];
    const message = { method: sent.method, path: new URL(sent.url).pathname, body: sent.body, headers: { "Idempotency-Key": sent.headers["idempotency-key"] } };
    const verify = (changes) => truelayer.verify({ ...message, signature, publicKeyPem: publicPEM("p521"), requiredHeaders: ["Idempotency-Key"], ...changes });
    verify();
    assert.throws(() => verify({ body: "{}" }), /Invalid signature/);
    assert.throws(() => verify({ headers: { "Idempotency-Key": "i-2" } }), /Invalid signature/);
    assert.equal(sent.headers["idempotency-key"], "i-1");
    assert.deepEqual(headerOf(signature), headerOf(truelayer.sign({ ...message, kid: "kid", privateKeyPem: privatePEM("p521") })));
  });

  test(`we accept ${name} as a webhook from TrueLayer's library`, () => {
    const headers = { "X-Tl-Webhook-Timestamp": new Date().toISOString().replace(/\.\d+/, "") };
    const signature = truelayer.sign({ kid: "kid", privateKeyPem: privatePEM("p521"), method: request.method, path: new URL(request.url).pathname, headers, body: request.body });
    return agent.acceptsOnce("truelayer-webhook", adding(request, { ...headers, "Tl-Signature": signature }));
  });

  test(`jose accepts UK Open Banking's signature of ${name}`, async () => {
    const [iat, iss, tan] = ["iat", "iss", "tan"].map((member) => `http://openbanking.org.uk/${member}`);
    const sent = await agent.sign("open-banking-uk", request);
    const [, header, signature] = sent.headers["x-jws-signature"].match(/^([\w-]+)\.\.([\w-]+)$/);
    const verify = (body = "") =>
      jose.flattenedVerify({ protected: header, signature, payload: Buffer.from(body).toString("base64url") }, keys.rsa.publicKey, { crit: { [iat]: true, [iss]: true, [tan]: true } });
    await assert.rejects(verify("{}"), /verification failed/);
    // The standard has a verifier refuse any member beyond these.
    const { typ = "JOSE", cty = "json", crit, [iat]: time, ...others } = (await verify(sent.body)).protectedHeader;
    assert.deepEqual({ ...others, typ, crit: crit.sort() }, { alg: "PS256", kid: "kid", typ: "JOSE", [iss]: "org-1/statement-1", [tan]: "openbanking.org.uk", crit: [iat, iss, tan] });
    assert.match(cty, /json$/);
    assert.ok(Number.isInteger(time) && time < now() && time > now() - 60, "the time must lie in the past");
    assert.equal(sent.body, request.body);
  });
}
