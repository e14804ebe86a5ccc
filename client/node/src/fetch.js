import { Client } from "./client.js";
import { RefusedError, UnreachableError } from "./errors.js";
import { sendOnce } from "./once.js";
import { sign } from "./sign.js";

/** @import * as api from "./index.js" */
/** @import { Outgoing } from "./sign.js" */

const maxRedirects = 20;
const maxAttempts = 2;

// What may follow a redirect to another origin. An API key can have any name, so no list of what to remove would do.
const harmlessHeaders = ["accept", "accept-encoding", "accept-language", "content-encoding", "content-type", "range", "user-agent"];

/** @type {typeof api.createFetch} */
export function createFetch(profile, { agent = new Client() } = {}) {
  const send = globalThis.fetch; // taken now, so that the result may replace it
  return async (input, init) => {
    // The clone leaves the caller's Request unread, and so fit for a retry.
    const given = new Request(input instanceof Request ? input.clone() : input, init);
    const signal = init?.signal ?? (input instanceof Request ? input.signal : undefined);
    // fetch would follow a redirect with the same signature, so it is told not to.
    const redirect = given.redirect === "error" ? "error" : "manual";
    const chain = new Chain(send, agent, profile, { ...init, signal, redirect });
    let request = await read(given);
    for (let hops = 0; hops <= maxRedirects; hops++) {
      const response = await chain.send(request);
      if (given.redirect !== "follow" || !isRedirect(response)) {
        return hops === 0 ? response : Object.defineProperty(response, "redirected", { value: true });
      }
      await response.body?.cancel();
      request = chain.follow(request, response);
    }
    throw failure("there were too many redirects");
  };
}

/** One call of fetch: its attempts and its redirects. */
class Chain {
  /** @type {Record<string, string>} */
  #earlier = {};
  #sent = false;
  #leftOrigin = false; // for good: a way back was chosen by a stranger
  #fetch;
  #agent;
  #profile;
  #init;

  /**
   * @param {typeof fetch} send
   * @param {api.Client} agent
   * @param {string} profile
   * @param {RequestInit} init
   */
  constructor(send, agent, profile, init) {
    this.#fetch = send;
    this.#agent = agent;
    this.#profile = profile;
    this.#init = init;
  }

  /**
   * @param {Outgoing} request
   * @returns {Promise<Response>}
   */
  async send(request) {
    if (this.#leftOrigin) {
      const headers = [...request.headers].filter(([name]) => harmlessHeaders.includes(name));
      return this.#fetch(request.url, { ...this.#init, method: request.method, headers, body: request.body });
    }
    for (let attempt = 1; attempt <= maxAttempts; attempt++) {
      const { url, given, ...parts } = await this.#sign(request);
      this.#earlier = { ...this.#earlier, ...given }; // a key that the agent has kept is not returned again
      this.#sent = true;
      const response = await sendOnce(this.#fetch, url, { ...this.#init, ...parts });
      // The signed URL stays out of sight, since its query may hold the signature.
      if (response) return Object.defineProperty(response, "url", { value: request.url.href.replace(/#.*/, "") });
    }
    throw failure(`the request was sent ${maxAttempts} times, and fetch or its dispatcher would have sent it again`);
  }

  /**
   * Returns the next request, by the rules of the Fetch standard.
   *
   * @param {Outgoing} request
   * @param {Response} response
   * @returns {Outgoing}
   */
  follow({ method, url, headers, body }, { status, headers: answer }) {
    const location = Buffer.from(answer.get("location") ?? "", "latin1").toString();
    const next = URL.parse(location, url.href);
    if (!next || !["http:", "https:"].includes(next.protocol)) throw failure("a redirect's Location is not an HTTP URL");
    this.#leftOrigin ||= next.origin !== url.origin;
    // Only these ask for the same operation elsewhere, so only they keep the agent's idempotency key.
    if (status !== 307 && status !== 308) this.#earlier = {};
    if (status === 303 ? method !== "HEAD" : status < 303 && method === "POST") {
      const bodiless = new Headers([...headers].filter(([name]) => !/^content-(encoding|language|location|type)$/.test(name)));
      return { method: "GET", url: next, headers: bodiless, body: null };
    }
    return { method, url: next, headers, body };
  }

  /** @param {Outgoing} request */
  async #sign(request) {
    try {
      return await sign(this.#agent, this.#profile, request, this.#earlier, this.#init.signal ?? undefined);
    } catch (error) {
      // The caller takes these two to mean that nothing was sent.
      if (this.#sent && (error instanceof RefusedError || error instanceof UnreachableError)) {
        throw failure(`the request was sent, but its retry or redirect could not be signed: ${error.message}`, error);
      }
      throw error;
    }
  }
}

/**
 * @param {Request} request
 * @returns {Promise<Outgoing>}
 */
async function read(request) {
  const body = request.body && Buffer.from(await request.arrayBuffer());
  const declared = request.headers.get("content-length");
  if (declared !== null && Number(declared) !== (body?.length ?? 0)) {
    throw new RefusedError("invalid_request", `the body has ${body?.length ?? 0} bytes, which is not its Content-Length`);
  }
  return { method: request.method.toUpperCase(), url: new URL(request.url), headers: request.headers, body };
}

/** @param {Response} response */
function isRedirect({ status, headers }) {
  return [301, 302, 303, 307, 308].includes(status) && headers.has("location");
}

/**
 * Returns a TypeError, as fetch's own failures are.
 *
 * @param {string} message
 * @param {Error} [cause]
 */
function failure(message, cause) {
  return new TypeError(`fetch failed: ${message}`, cause && { cause });
}
