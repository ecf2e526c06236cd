import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { writeDocs } from "../../bench/compare/docs.js";
import { measureNatively } from "../../bench/compare/h2load.js";
import { KV } from "../../bench/compare/systems/services.js";
import { System } from "../../bench/compare/systems/system.js";
import { judge, targetRows } from "../../bench/compare/targets.js";
import { Keys } from "../../bench/compare/workloads/keys.js";
import { listen } from "../../src/transport/listen.js";
import { freeAddress } from "../support/ports.js";
import { scratchFolder } from "../support/scratch.js";

const runs = (system, client, callers, rates) => rates.map((perSecond) => ({ system, client, callers, perSecond }));
const puts = [
  ...runs("etcd", "h2load", 256, [90, 100, 900]),
  ...runs("etcd", "plain", 256, [30, 30, 30]),
  ...runs("eropsar", "interceptor", 256, [120, 120, 9000]),
  ...runs("eropsar", "h2load", 256, [110, 110, 10]),
];

test("targets are judged on medians, against etcd under the native driver, and only when they were measured in full", () => {
  const [batched, plain, ...rest] = judge({ puts, saturation: [{ seconds: 60, changes: 0 }] });
  expect(batched).toMatchObject({ value: 1.2, verdict: "missed" });
  expect(plain).toMatchObject({ value: 1.1, verdict: "met" });
  expect(new Set(rest.map(({ verdict }) => verdict))).toEqual(new Set(["not run"]));
});

test("writing one section to the docs keeps the others' tables and targets", () => {
  const file = join(scratchFolder({ "page.md": readFileSync("docs/design/performance.md") }), "page.md");
  writeDocs(file, { puts: [{ Rate: "first" }] }, targetRows(judge({ puts })), "one");
  const saturation = [{ seconds: 600, changes: 7 }];
  writeDocs(file, { saturation: [{ Rate: "second" }] }, targetRows(judge({ saturation })), "two");
  const page = readFileSync(file, "utf8");
  const sources = [/^- puts: one$/m, /^- saturation: two$/m, /^- [\w, ]*shop[\w, ]*: `npm run bench/m];
  expect(page.match(/^- [\w, ]*(puts|saturation)[\w, ]*: /gm)).toHaveLength(2);
  for (const line of [/\| first \|/, /\| second \|/, ...sources, /1\.20 .* missed/, /saturation +\| 7 .* missed/]) {
    expect(page).toMatch(line);
  }
});

test("the workload notices a server that confirms puts and drops them", async () => {
  const stored = new Map();
  const server = (keeps) => ({
    Put({ key, value }, done) {
      if (keeps) stored.set(`${key}`, value);
      setImmediate(done);
    },
    Range: ({ key }, done) => setImmediate(done, null, { kvs: [{ value: stored.get(`${key}`) }] }),
  });
  const keys = new Keys();
  await keys.growTo(16, server(true));
  await keys.readBack(server(true));
  await new Promise((done) => keys.mix(server(false))(3, 16, done));
  await expect(keys.readBack(server(true))).rejects.toThrow("key-00000003 does not hold what was last put there");
});

test.each([
  ["keeps its puts", false],
  ["refuses its puts", true],
])("h2load's figures show whether a server %s", async (_, refuses) => {
  let version = 0;
  const server = new Server();
  server.addService(KV.Client.service, {
    // The first is the benchmark's own, which makes the key.
    Put: (_call, done) => (refuses && version > 0 ? done({ code: 14 }) : done(null, { version: version++ })),
    Range: (_call, done) => done(null, { kvs: [{ version, value: Buffer.alloc(256) }] }),
  });
  const address = await freeAddress();
  await listen(server, address, ServerCredentials.createInsecure());
  onTestFinished(() => server.forceShutdown());
  const system = Object.assign(new System(KV), { start() {}, leader: () => ({ address }) });
  const { errors } = await system.use(() => measureNatively(system, 1, 2));
  expect(errors > 0).toBe(refuses);
});
