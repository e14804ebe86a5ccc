// The requests that the tests have signed, and what they need to take them apart.
import crypto from "node:crypto";

export const digest = (hash, body = "", encoding = "base64") => crypto.createHash(hash).update(body).digest(encoding);
export const lowerCased = (headers) => Object.fromEntries(Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]));
export const adding = (request, headers) => ({ ...request, headers: lowerCased({ ...request.headers, ...headers }) });
export const withHost = (request) => adding(request, { host: new URL(request.url).host });
export const now = () => Math.floor(Date.now() / 1000);

export function target({ url }) {
  const { pathname, search } = new URL(url);
  return pathname + search;
}

export function payment(headers = {}) {
  return {
    method: "POST",
    url: "https://api.example/v1/pay%20outs?b=2&a=x+y",
    headers: { "content-type": "application/json", ...headers },
    body: `{"to":"Zoë","id":"${crypto.randomUUID()}","amount":15000}`,
  };
}

export const lookup = (headers = {}) => ({ method: "GET", url: "https://api.example/v1/payouts?page=2", headers });

/** Every scheme that this is used on covers the host or the path, so the result must never verify. */
export const altered = (request) => ({ ...request, url: request.url.replace("api.example/", "other.example/x") });

/** A request of each kind that has tripped a signer up, by name. */
export function everyKind({ origin = "https://api.example", headers = {}, type = "application/json" } = {}) {
  const read = (method, path) => ({ method, url: origin + path, headers });
  const write = (method, path, body) => ({ method, url: origin + path, headers: { "content-type": type, ...headers }, body });
  return Object.entries({
    "a write": write("POST", "/v1/payouts", '{"amount":"150.00","to":"a"}'),
    "a write with a query and a non-ASCII body": write("PUT", "/v1/users/a%40b?expand=all", '{"to":"Zoë 支付 😀"}'),
    "a body with spaces, line ends and placeholders": write("PATCH", "/v1/notes/", '{\r\n  "b": "{timestamp} {payload} \\" \\u00e9 <&>",\n  "a": 10.50\n}\n'),
    "a write with no body": read("POST", "/v1/payouts/1/cancel"),
    "a read": read("GET", "/v1/payouts"),
    "a delete": read("DELETE", "/v1/payouts/1"),
    "repeated query values": read("GET", "/v1/payouts?status=paid&a1=2&status=open&a=1&Z=&a-b=3"),
    "escaped query values": read("GET", "/v1/payouts?q=a%20b%2Bc%26d%3De&from=2026-01-01T00%3A00%3A00Z&at=%2F"),
    "a non-ASCII URL": read("GET", "/v1/payees/Zoë?name=支付"),
  });
}

export const everyRequest = (options) => everyKind(options).map(([, request]) => request);
