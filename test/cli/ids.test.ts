import crypto from "node:crypto";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { launch } from "../load/command.js";
import { call, serviceClient, startCluster, testCluster } from "../support/cluster.js";
import { until } from "../support/wait.js";

const service = packagePath("test/cli/ids.mjs");
const Ids = serviceClient(packagePath("test/cli/ids.proto"), "test.Ids");

test("the ids that the guide calls safe end equal through an interruption and a restart", async () => {
  const cluster = await startCluster({ service });
  await cluster.setPriorities({ urgent: 1, batch: 9 });
  const client = cluster.plainClient("a", Ids);
  const gate = join(cluster.folder, "gate");
  const overtaken = call(client, "Safe", { text: gate }, { clientId: "batch" });
  await until("it has begun", () => existsSync(`${gate}.begun`));
  const replies = [await call(client, "Safe", {}, { clientId: "urgent" })];
  writeFileSync(gate, "");
  replies.push(await overtaken);
  await cluster.kill("c");
  cluster.start("c", { env: { TZ: "Asia/Kathmandu", LC_ALL: "de_DE.UTF-8" } });
  await cluster.ready();
  replies.push(await call(client, "Safe"));

  expect(await cluster.verify()).toMatchObject({ equal: true });
  // A replica that differed would have rebuilt itself, and be equal again.
  expect(cluster.ids.map((id) => cluster.log(id)).join()).not.toContain("eropsar check");
  const made = replies.map(({ text }) => JSON.parse(text));
  expect(new Set(made.flatMap((ids) => ids.slice(0, 4))).size).toBe(12);
  const [now, uuidV7, times] = made[2].slice(4);
  if ("randomUUIDv7" in crypto) {
    expect(uuidV7).toMatch(/^[\da-f]{8}-[\da-f]{4}-7[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/);
    expect(Number.parseInt(uuidV7.replace("-", "").slice(0, 12), 16)).toBe(now);
  }
  if ("Temporal" in globalThis) expect([Date.parse(times[0]), times[1].slice(-5)]).toEqual([now, "[UTC]"]);
});

test("dev names each package that keeps state at its first call, and says what to write", async () => {
  const cluster = await testCluster({ size: 1, service });
  const { output, child, ended } = launch(["dev", "--config", cluster.configFile]);
  await until("dev is ready", () => output.stdout.includes("Ready"));
  const client = cluster.plainClient("a", Ids);
  for (const method of ["Safe", "Safe", "Nanoid", "UuidV7", "MonotonicUlid"]) await call(client, method);
  await until("the last is named", () => output.stderr.includes("MonotonicUlid"));
  child.kill("SIGINT");
  await ended;
  expect(output.stderr.match(/\w+(?= is not deterministic)/g)).toEqual(["Nanoid", "UuidV7", "MonotonicUlid"]);
  expect(output.stderr).toMatch(/ids\.mjs: nanoid keeps .* customRandom\(urlAlphabet, 21, randomBytes\)/);
  expect(output.stderr).toMatch(/ids\.mjs: uuid keeps .* v7\(\{ random: randomBytes\(16\) \}\)/);
  expect(output.stderr).toMatch(/ids\.mjs: ulid keeps .* ulid\(\)/);
  // It has no scenario and no read, so a bare `eropsar load` would not know what to call.
  expect(output.stdout).toContain(`eropsar load --config ${cluster.configFile} --call test.Ids/Safe --data '{}'`);
});
