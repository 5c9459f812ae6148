// Checks our signatures with a second implementation of ML-DSA, and writes that implementation's own.
// It follows docs/security.md and shares no code with atoms. The vectors were made with version 0.8.0 of the package.
// In a copy of this folder, run: npm install @noble/post-quantum && node noble.mjs
import assert from "node:assert";
import { createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { ml_dsa65 } from "@noble/post-quantum/ml-dsa.js";

const domain = "atoms whole-atom signature v1";
const sha256 = (data) => createHash("sha256").update(data).digest("hex");
const base64 = (bytes) => Buffer.from(bytes).toString("base64");

const manifest = readFileSync("unsigned/atom.toml", "utf8");
let statement = `${domain}\nacme-atoms/note/vector@1.0.0\n`;
for (const name of ["a.txt", "atom.toml", "sub/b ü.txt"]) {
  const data = name === "atom.toml" ? manifest.split("\n").filter(Boolean).join("\n") : readFileSync(`unsigned/${name}`);
  statement += `${sha256(data)}  ${name}\n`;
}
const signed = {
  content_hash: [Buffer.from(manifest.match(/content_hash = "(.*)"/)[1]), {}],
  atom: [Buffer.from(statement), { context: Buffer.from(domain) }],
};

const ours = ml_dsa65.keygen(Uint8Array.from({ length: 32 }, (_, i) => i));
const found = [...readFileSync("ours.toml", "utf8").matchAll(/covers = "(.*)"\nsignature = "(.*)"/g)];
assert.equal(found.length, 2);
for (const [, covers, signature] of found) {
  const [message, options] = signed[covers];
  assert(ml_dsa65.verify(Buffer.from(signature, "base64"), message, ours.publicKey, options), covers);
}

const theirs = ml_dsa65.keygen();
let text = manifest;
for (const [covers, [message, options]] of Object.entries(signed)) {
  text += `\n[[signatures]]\nalgorithm = "ML-DSA-65"\nsigner_key_id = "noble"\ncovers = "${covers}"\n`;
  text += `signature = "${base64(ml_dsa65.sign(message, theirs.secretKey, options))}"\n`;
}
writeFileSync("noble.toml", text);
writeFileSync("noble.pub", base64(theirs.publicKey) + "\n");
console.log("ours.toml verifies; noble.toml and noble.pub are written");
