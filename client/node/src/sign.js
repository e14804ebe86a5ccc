import { isUtf8 } from "node:buffer";
import { createHash } from "node:crypto";

import { RefusedError } from "./errors.js";

/** @import * as api from "./index.js" */
/** @typedef {{ method: string, url: URL, headers: Headers, body: Buffer | null }} Outgoing */

export const defaultMaxBody = 4 << 20; // the agent's default limits.max_body

/**
 * Returns a signed copy of a request, exactly as fetch will write it, and the headers that the agent gave.
 *
 * @param {api.Client} agent
 * @param {string} profile
 * @param {Outgoing} request
 * @param {Record<string, string>} earlier what the agent gave the last attempt. It keeps an
 *   idempotency key among that, and replaces the nonce, time and signature.
 * @param {AbortSignal} [signal]
 * @returns {Promise<Outgoing & { given: Record<string, string> }>}
 */
export async function sign(agent, profile, request, earlier, signal) {
  const headers = withHeaders(request.headers, earlier);
  const described = describe({ ...request, headers });
  const signed = await ask(agent, { profile, ...described }, request.body, signal);
  for (const warning of signed.warnings ?? []) {
    process.emitWarning(`profile "${profile}": ${warning}`, "SidesignWarning");
  }
  const address = signed.url ?? described.url;
  const url = new URL(address);
  if (wireURL(url) !== address) {
    throw new RefusedError("unsignable", "fetch would not send the URL as it was signed; percent-encode it");
  }
  const body = signed.body ? Buffer.from(signed.body) : request.body;
  const outgoing = { method: request.method, url, headers: withHeaders(headers, signed.headers), body };
  if (new Headers(toWire(signed.headers)).has("content-length") && !sendsLength(outgoing)) {
    throw new RefusedError("unsignable", `the profile signs Content-Length, which fetch leaves out of a ${request.method} with no body`);
  }
  return { ...outgoing, given: signed.headers };
}

/**
 * Returns headers as fetch takes them, with each byte as one character.
 *
 * @param {Record<string, string>} headers
 * @returns {[string, string][]}
 */
function toWire(headers) {
  return Object.entries(headers).map(([name, value]) => [name, Buffer.from(value).toString("latin1")]);
}

/**
 * @param {Headers} headers
 * @param {Record<string, string>} replacements
 */
function withHeaders(headers, replacements) {
  const result = new Headers(headers);
  for (const [name, value] of toWire(replacements)) result.set(name, value);
  for (const name of ["content-length", "transfer-encoding"]) result.delete(name); // fetch frames the body itself
  return result;
}

/** @param {Outgoing} request */
function describe(request) {
  /** @type {Record<string, string>} */
  const headers = Object.create(null);
  for (const [name, value] of request.headers) {
    const bytes = Buffer.from(value, "latin1");
    if (!isUtf8(bytes)) throw new RefusedError("invalid_request", `header "${name}" would not be sent as UTF-8`);
    headers[name] = bytes.toString();
  }
  if (headers.host !== undefined && headers.host !== request.url.host) {
    throw new RefusedError("unsignable", "the Host header names another host than the URL, and fetch would not send it");
  }
  if (sendsLength(request)) headers["content-length"] = String(request.body?.length ?? 0);
  return { method: request.method, url: wireURL(request.url), headers };
}

/**
 * Offers a large body's digests first, which is all that many schemes need.
 *
 * @param {api.Client} agent
 * @param {api.Description} described
 * @param {Buffer | null} body
 * @param {AbortSignal} [signal]
 */
async function ask(agent, described, body, signal) {
  if (body && body.length > defaultMaxBody) {
    const digest = (/** @type {string} */ hash) => createHash(hash).update(body).digest();
    try {
      return await agent.sign({ ...described, bodyDigest: { "sha-256": digest("sha256"), "sha-512": digest("sha512") } }, { signal });
    } catch (error) {
      if (!(error instanceof RefusedError) || error.code !== "unsignable") throw error;
    }
  }
  return agent.sign({ ...described, body: body ?? undefined }, { signal });
}

/** @param {Outgoing} request */
function sendsLength({ method, body }) {
  return Boolean(body?.length) || ["POST", "PUT", "PATCH"].includes(method);
}

/**
 * Leaves out the fragment, and a "?" with nothing after it, which only some versions of fetch send.
 *
 * @param {URL} url
 */
function wireURL(url) {
  return `${url.protocol}//${url.host}${url.pathname}${url.search}`;
}
