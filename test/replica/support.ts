import { closeSync, openSync, readdirSync, readFileSync, rmSync, statSync, writeSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished } from "vitest";
import { call, newReplica } from "../support/cluster.js";
import { until } from "../support/wait.js";
import { startWriters } from "../support/writers.js";

export const MiB = 1024 * 1024;
export const here = (name) => fileURLToPath(new URL(name, import.meta.url));
export const ODD_LEDGER = here("odd-ledger.mjs");

/** Load on the cluster. `finish` demands that no call failed, and that the ledger has each of its lines once. */
export function underLoad(cluster, client = cluster.client()) {
  // Without pauses they would take the cores from the commands and replicas that the test starts.
  const writers = startWriters(client, { count: 2, meanPauseMs: 50 });
  onTestFinished(() => {
    void writers.stop();
  });
  return {
    async progress(count = 20) {
      const goal = writers.acknowledged.length + count;
      await until("more calls are answered", () => writers.acknowledged.length >= goal || writers.failures.length > 0);
      expect(writers.failures).toEqual([]);
    },
    async finish() {
      await this.progress();
      await writers.stop();
      expect(writers.failures).toEqual([]);
      const prefix = writers.acknowledged[0].split("-")[0];
      const kept = (await linesOf(client)).filter((text) => text.startsWith(`${prefix}-`));
      expect(kept.toSorted()).toEqual(writers.acknowledged.toSorted());
    },
  };
}

export const linesOf = async (client) => (await call(client, "List")).texts;

export async function expectEqualStates(cluster) {
  const { equal, replicas } = await cluster.verify();
  expect(equal, JSON.stringify(replicas)).toBe(true);
}

export const logged = (cluster, id, pattern) => until(`${id} logs ${pattern}`, () => pattern.test(cluster.log(id)));

/** Runs a command that must succeed, and returns what it printed. */
export async function succeeds(cluster, ...args) {
  const { code, stdout, stderr } = await cluster.run(...args);
  expect(code, stderr).toBe(0);
  return stdout;
}

export async function fails(cluster, args, pattern) {
  expect(await cluster.run(...args)).toMatchObject({ code: 1, stderr: expect.stringMatching(pattern) });
}

export async function stopsWith(cluster, id, pattern) {
  await until(`${id} stops`, () => !cluster.running(id));
  expect(await cluster.ended(id)).toBe(1);
  // Its log and its last words come through two pipes, in either order.
  expect(cluster.output.get(id).findLast((line) => !line.startsWith("{"))).toMatch(pattern);
}

export async function configureAnother(cluster, id) {
  cluster.configure({ replicas: [...cluster.settings.replicas, await newReplica(id)] });
}

/** Waits until replica `via` counts exactly these voters. */
export function votersAre(cluster, via, ids) {
  return until(`the voters are ${ids}`, async () => {
    const { members } = await cluster.status(via);
    return `${members.flatMap(({ id, voter }) => (voter ? [id] : [])).sort()}` === `${ids}`;
  });
}

export const wipe = (cluster, id) => rmSync(cluster.dataOf(id), { recursive: true });

export function overwrite(file, offset, data) {
  const handle = openSync(file, "r+");
  writeSync(handle, data, 0, data.length, offset);
  closeSync(handle);
}

export function folderBytes(folder) {
  const sizes = readdirSync(folder, { recursive: true }).map((name) => statSync(join(folder, name)).size);
  return sizes.reduce((sum, size) => sum + size, 0);
}

/** Destroys the page of a closed SQLite file on which `text` is last found. */
export function smashPageWith(file, text) {
  const at = readFileSync(file).lastIndexOf(text);
  expect(at).toBeGreaterThan(0);
  overwrite(file, at - (at % 4096), Buffer.alloc(4096, 0xff));
}
