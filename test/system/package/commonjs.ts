import assert from "node:assert/strict";
import { cpSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { packagePath } from "../../../src/base/package-path.js";
import { freeAddress } from "../../support/ports.js";

const { exports } = JSON.parse(readFileSync(packagePath("package.json"), "utf8"));
const ENTRIES = Object.keys(exports).flatMap((key) => (key.endsWith(".json") ? [] : key.replace(".", "eropsar")));

const SERVICE = `const { defineService } = require("eropsar");
module.exports = defineService({
  proto: "./ledger.proto",
  migrations: ["CREATE TABLE line (number INTEGER PRIMARY KEY)"],
  services: ({ db }) => ({ "test.Ledger": { Append: () => db.prepare("INSERT INTO line DEFAULT VALUES RETURNING number AS count").get() } }),
});`;

const PROGRAM = `import * as grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { startReplica } from "eropsar";
import { clientInterceptor, fetchReply, submit } from "eropsar/client";
import { testService } from "eropsar/testing";
${ENTRIES.map((entry, index) => `import * as entry${index} from "${entry}";`).join("\n")}

// @ts-expect-error: the types are real ones
export const wrong = () => clientInterceptor({ clientId: 7 });

async function main(address: string, peerAddress: string, dataDir: string) {
  const replicas = [{ id: "a", address, peerAddress }];
  const replica = await startReplica({ id: "a", config: { cluster: "c", service: "service.js", dataDir, replicas, logLevel: "error" } });
  const server = new grpc.Server();
  replica.addTo(server);
  await new Promise((done) => server.bindAsync(address, grpc.ServerCredentials.createInsecure(), done));
  const Ledger = grpc.makeClientConstructor(loadSync("ledger.proto")["test.Ledger"] as grpc.ServiceDefinition, "Ledger");
  const ledger = new Ledger(address, grpc.credentials.createInsecure(), { interceptors: [clientInterceptor()] });
  const reply = await fetchReply(ledger, "Append", await submit(ledger, "Append", {}));
  const alone = await testService("service.js");
  const tested = await alone.call("Append");
  await alone.close();
  console.log(JSON.stringify({ counts: [reply, tested].map((each) => (each as { count: number }).count), names: [${ENTRIES.map((_, index) => `entry${index}`)}].map((entry) => Object.keys(entry).filter((name) => name !== "default").sort()) }));
  await replica.close();
  server.forceShutdown();
}
void main(process.argv[2], process.argv[3], process.argv[4]);
`;

/** A CommonJS project below `parent`, where the package is installed, compiles and runs a replica and a client. */
export async function useFromCommonJs(parent, run) {
  const folder = join(parent, "commonjs");
  mkdirSync(folder);
  const files = { "package.json": '{ "type": "commonjs" }', "service.js": SERVICE, "main.ts": PROGRAM };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  cpSync(packagePath("test/support/ledger.proto"), join(folder, "ledger.proto"));
  // In release 5, "commonjs" means the resolution that knows nothing of "exports".
  run(folder, "npm", "install", "--no-audit", "--no-fund", "--prefer-offline", "typescript@5");
  const flags = ["--strict", "--esModuleInterop", "--skipLibCheck", "--target", "es2022", "--types", "node", "main.ts"];
  for (const module of ["node16", "commonjs"]) run(folder, "node_modules/.bin/tsc", "--module", module, ...flags);

  const listNames = `Promise.all(${JSON.stringify(ENTRIES)}.map((entry) => import(entry)))
    .then((all) => console.log(JSON.stringify(all.map(Object.keys))))`;
  writeFileSync(join(folder, "names.js"), listNames);
  const names = JSON.parse(run(folder, "node", "names.js"));
  // With this flag, Node is as it was before 20.19 and 22.12.
  for (const options of process.features.require_module ? [[], ["--no-experimental-require-module"]] : [[]]) {
    const args = [await freeAddress(), await freeAddress(), `data-${options.length}`];
    assert.deepEqual(JSON.parse(run(folder, "node", ...options, "main.js", ...args)), { counts: [1, 1], names });
  }
}
