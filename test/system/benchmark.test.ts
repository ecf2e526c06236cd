import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { writeDocs } from "../../bench/compare/docs.js";
import { judge, targetRows } from "../../bench/compare/targets.js";
import { Keys } from "../../bench/compare/workloads/keys.js";
import { scratchFolder } from "../support/scratch.js";

const runs = (system, client, callers, rates) => rates.map((perSecond) => ({ system, client, callers, perSecond }));
const puts = [
  ...runs("etcd", "plain", 64, [90, 100, 900]),
  ...runs("etcd", "plain", 256, [50, 50, 50]),
  ...runs("eropsar", "interceptor", 256, [290, 290, 9000]),
  ...runs("eropsar", "plain", 64, [110, 110, 10]),
];

test("targets are judged on medians, against etcd's best, and only when they were measured in full", () => {
  const [batched, plain, ...rest] = judge({ puts, saturation: [{ seconds: 60, changes: 0 }] });
  expect(batched).toMatchObject({ value: 2.9, verdict: "missed" });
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
  for (const line of [/\| first \|/, /\| second \|/, ...sources, /2\.90 .* missed/, /saturation +\| 7 .* missed/]) {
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
