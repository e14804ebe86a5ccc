// Node gives each byte of a received header as one character, and JSON carries only text.

import { isUtf8 } from "node:buffer";
import { randomUUID } from "node:crypto";

/** @import * as api from "./index.js" */

/**
 * Returns the headers as text, less HTTP/2's pseudo-headers, which repeat the method and the URL.
 *
 * @param {api.Received["headers"]} headers
 * @returns {Record<string, string[]>}
 */
export function asReceived(headers = {}) {
  const entries = Symbol.iterator in headers ? [...headers] : Object.entries(headers);
  return Object.fromEntries(
    entries.filter(([name]) => !name.startsWith(":")).map(([name, values]) => [name, [values ?? []].flat().map(asText)]),
  );
}

/**
 * Bytes that are not UTF-8 give way to text that nobody can have signed. To drop such a header would hide
 * it from a profile that wants it covered where present; to recode it would let two values share a signature.
 *
 * @param {string | Uint8Array} value
 */
function asText(value) {
  if (value instanceof Uint8Array) return Buffer.from(value).toString() + (isUtf8(value) ? "" : randomUUID());
  if (typeof value !== "string") throw new TypeError("a header's value must be a string or a Uint8Array");
  const bytes = Buffer.from(value, "latin1");
  if (bytes.toString("latin1") === value && isUtf8(bytes)) return bytes.toString();
  return value.isWellFormed() ? value : value.toWellFormed() + randomUUID();
}
