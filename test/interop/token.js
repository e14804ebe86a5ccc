// A SoftHSM token for one test file. The tests make the keys and import them, so that the other side can hold them too.
import { execFileSync } from "node:child_process";
import crypto from "node:crypto";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";

export const folder = fs.mkdtempSync(path.join(os.tmpdir(), "interop-"));
process.on("exit", () => fs.rmSync(folder, { recursive: true }));
execFileSync(path.join(import.meta.dirname, "../../softhsm/token.sh"), [folder]);

/** All of the environment that sidesign gets. */
export const env = { SOFTHSM2_CONF: path.join(folder, "softhsm2.conf") };

const secret = crypto.createSecretKey(crypto.randomBytes(32).toString("hex"), "utf8");
const onCurve = (namedCurve) => crypto.generateKeyPairSync("ec", { namedCurve });

export const keys = {
  ed25519: crypto.generateKeyPairSync("ed25519"),
  p256: onCurve("P-256"),
  p384: onCurve("P-384"),
  p521: onCurve("P-521"),
  secp256k1: onCurve("secp256k1"),
  rsa: crypto.generateKeyPairSync("rsa", { modulusLength: 2048 }),
  hmac: { privateKey: secret, publicKey: secret },
};

export const secretText = secret.export().toString();
export const privatePEM = (name) => keys[name].privateKey.export({ type: "pkcs8", format: "pem" });
export const publicPEM = (name) => keys[name].publicKey.export({ type: "spki", format: "pem" });

export const sidesign = (args, input) => execFileSync(process.env.SIDESIGN_BIN, args, { env, input, cwd: folder, encoding: "utf8", stdio: "pipe" });
export const openssl = (...args) => execFileSync("openssl", args, { cwd: folder, encoding: "utf8", stdio: "pipe" });

/** Writes a file beside the config, in one step, and gives its name. */
export function save(name, text) {
  fs.writeFileSync(path.join(folder, "next"), text, { mode: 0o600 });
  fs.renameSync(path.join(folder, "next"), path.join(folder, name));
  return name;
}

/** Imports a key or a secret as its provider shows it, and gives its entry for a config's keys. */
export function imported(label, text, ...flags) {
  const uri = `pkcs11:token=sidesign;object=${label}?module-path=${process.env.SOFTHSM2_MODULE}&pin-source=file:${folder}/pin`;
  sidesign(["hsm", "import", uri, "-", ...flags], text);
  return { uri };
}

/** Imports one of keys. */
export const inToken = (name) => (name === "hmac" ? imported(name, secretText, "--hmac") : imported(name, privatePEM(name)));
