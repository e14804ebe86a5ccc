// Sends each request that it reads, one JSON line each, through the Node client.

import { createInterface } from "node:readline";

import { Client, createFetch, RefusedError, UnreachableError } from "sidesign";

const agent = new Client();

async function send({ profile, method, url, headers, body, stream, dry }) {
  const bytes = body ? Buffer.from(body, "base64") : undefined;
  try {
    if (dry) {
      const signed = await agent.sign({ profile, method, url, headers, body: bytes, dryRun: true });
      return [signed.verdict.allowed, signed.verdict.rule, Object.keys(signed.headers).length];
    }
    const init = { method, headers, body: stream ? new Blob([bytes]).stream() : bytes, duplex: "half" };
    const response = await createFetch(profile, { agent })(url, init);
    await response.arrayBuffer();
    return response.status;
  } catch (error) {
    if (error instanceof RefusedError) return error.code;
    if (error instanceof UnreachableError) return "unreachable";
    console.error(error);
    return "failed";
  }
}

for await (const line of createInterface({ input: process.stdin })) {
  console.log(JSON.stringify(await send(JSON.parse(line))));
}
