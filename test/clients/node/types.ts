import { createServer, type IncomingMessage } from "node:http";
import http2 from "node:http2";

import { Client, createFetch, createVerifier, RefusedError, type Key } from "sidesign";

const agent = new Client({ timeout: 5000 });
export const signing: typeof fetch = createFetch("blox", { agent });

export async function verify(request: IncomingMessage, body: Buffer): Promise<Key | string> {
  try {
    return (await agent.verify({ profile: "boxo", method: "POST", url: "/", headers: request.headers, body })).key;
  } catch (error) {
    if (error instanceof RefusedError) return error.code;
    throw error;
  }
}

const verifier = createVerifier("boxo", "https://pay.example.com", { agent, logger: console });
createServer((request, response) => verifier(request, response, () => response.end()));
http2.createServer((request, response) => verifier(request, response, () => response.end()));

// @ts-expect-error a parsed body is not the bytes that were signed
void agent.verify({ profile: "boxo", method: "POST", url: "/", body: { amount: 1 } });
