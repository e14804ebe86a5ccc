// Sends one request through a dispatcher of the kind that is named, and prints what came of it.
// The server at the URL also plays the HTTP proxy.

import { createFetch } from "sidesign";

const [url, how, library, profile] = process.argv.slice(2);
const { Agent, ProxyAgent, RetryAgent, interceptors } = await import(library);
const retries = { minTimeout: 1, errorCodes: ["UND_ERR_SOCKET"] };
const lookup = (_origin, _options, found) => found(null, [{ address: "127.0.0.1", family: 4, ttl: 1000 }]);
const following = (dispatch) => (options, handler) => dispatch({ ...options, maxRedirections: 5 }, handler);
const dispatcher = {
  plain: () => undefined,
  retrying: () => new RetryAgent(new Agent(), retries),
  "dns, retry": () => new Agent().compose(interceptors.dns({ lookup }), interceptors.retry(retries)),
  "retry, dns": () => new Agent().compose(interceptors.retry(retries), interceptors.dns({ lookup })),
  proxy: () => new RetryAgent(new ProxyAgent({ uri: url, proxyTunnel: false }), retries),
  redirecting: () => new Agent().compose(interceptors.redirect(), following),
}[how]();
const sent = createFetch(profile)(`${url.replace("127.0.0.1", "localhost")}/v1/a?b=1`, { method: "DELETE", dispatcher });
console.log(await sent.then((response) => response.text().then(() => String(response.status))).catch((error) => error.name));
await dispatcher?.destroy();
