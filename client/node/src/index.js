export { Client } from "./client.js";
export { RefusedError, UnreachableError } from "./errors.js";
export { createFetch } from "./fetch.js";
export { createVerifier } from "./verifier.js";
