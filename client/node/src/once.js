// Keeps fetch from writing a signed request twice. It does so unasked after a 421, as does a
// dispatcher that retries. undici, which is Node's fetch, announces each attempt on a diagnostics channel.

import { randomUUID } from "node:crypto";
import { subscribe } from "node:diagnostics_channel";

/** @typedef {{ url: URL, first?: string, isDiverted: boolean, stop: AbortController }} Watch */
/** @typedef {{ method: string, path: string, host: string | null, headers: string[] | string, error?: Error }} Attempt */

// A dispatcher may rewrite the origin and the path, and a signature may lie in the body. So a request
// is known by a header of its own, which comes off again before it is written.
const mark = `sidesign-${randomUUID()}`;
const markLine = new RegExp(`${mark}: (\\d+)\r\n`);
let marked = 0;

/** @type {Map<string, Watch>} */
const watches = new Map();

// Node holds a signal's sources weakly, so a timeout could be collected while a body is still being read.
/** @type {WeakMap<object, AbortSignal[]>} */
const signalsInUse = new WeakMap();

subscribe("undici:request:create", (message) => {
  const { request } = /** @type {{ request: Attempt }} */ (message);
  const number = takeMark(request);
  if (number === undefined) return;
  const watch = watches.get(number);
  const line = `${request.method} ${request.path}`;
  if (watch && watch.first === undefined) {
    watch.first = line;
    if (request.host === watch.url.hostname) request.host = watch.url.host; // undici 6's DNS interceptor drops the port
    return;
  }
  // undici looks here before it writes. That also stops an attempt to resume an answer, whose watch has ended.
  request.error = new Error("sidesign stopped a dispatcher from sending a signed request again");
  if (!watch) return;
  watch.isDiverted ||= line !== watch.first;
  watch.stop.abort();
});

/** @param {Attempt} request */
function takeMark(request) {
  const { headers } = request;
  if (typeof headers === "string") { // before undici 6
    request.headers = headers.replace(markLine, "");
    return markLine.exec(headers)?.[1];
  }
  const at = headers.indexOf(mark);
  return at < 0 ? undefined : headers.splice(at, 2)[1];
}

/**
 * Resolves to undefined if the request was tried, and then stopped from being tried again.
 *
 * @param {typeof fetch} send
 * @param {URL} url
 * @param {RequestInit & { headers: Headers }} init
 * @returns {Promise<Response | undefined>}
 */
export async function sendOnce(send, url, init) {
  const number = String(++marked);
  const watch = { url, isDiverted: false, stop: new AbortController() };
  const signals = init.signal ? [init.signal, watch.stop.signal] : [watch.stop.signal];
  const headers = new Headers(init.headers);
  headers.set(mark, number);
  watches.set(number, watch);
  try {
    const response = await send(url, { ...init, headers, signal: AbortSignal.any(signals) });
    signalsInUse.set(response.body ?? response, signals);
    return response;
  } catch (error) {
    if (!watch.stop.signal.aborted || init.signal?.aborted) throw error;
    if (watch.isDiverted) throw new TypeError("fetch failed: the request was sent, and its dispatcher tried to send it to another URL");
    return undefined;
  } finally {
    watches.delete(number);
  }
}
