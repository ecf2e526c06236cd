import { rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import Database from "better-sqlite3";
import { seeded } from "../../test/detection/seeded.js";
import { warmUp } from "../compare/driver.js";
import { figure, median, table } from "../compare/figures.js";
import { exponential } from "../priority/group.js";
import { nowMs } from "../priority/service.mjs";
import { CATALOGUE, PRODUCTS } from "./store.mjs";
import { StoreGroup } from "./store-group.js";

const CHECKOUTS_PER_SECOND = 20;
const KINDS = { Buy: "One transaction", Checkout: "A three-step workflow" } as const;
type Kind = keyof typeof KINDS;

const p99 = (values: number[]): number => values.toSorted((a, b) => a - b)[Math.ceil(values.length * 0.99) - 1];
const mean = (values: number[]): number => values.reduce((sum, value) => sum + value) / values.length;

/** The one UPDATE on plain better-sqlite3, with its commit. */
function bareMs(file: string): number {
  const db = new Database(file);
  db.exec(`PRAGMA journal_mode = WAL; ${CATALOGUE.schema}; ${CATALOGUE.fill(PRODUCTS)}`);
  const times = Array.from({ length: 5 }, () => {
    const startedAt = nowMs();
    db.exec(CATALOGUE.reprice);
    return nowMs() - startedAt;
  });
  db.close();
  rmSync(file);
  return median(times);
}

/** The times of repricings, one after another for `durationMs`. */
async function repricings(group: StoreGroup, durationMs: number): Promise<number[]> {
  const times = [];
  for (let at = nowMs(), endAt = at + durationMs; at < endAt; at = nowMs()) {
    await group.reprice();
    times.push(nowMs() - at);
  }
  return times;
}

/** Their latencies, each from when it was due. */
async function checkoutsUntil(
  end: Promise<unknown>,
  group: StoreGroup,
  kind: Kind,
  random: () => number,
): Promise<number[]> {
  const one = async (dueAt: number): Promise<number> => {
    await group.checkout({ product: 1 + Math.floor(random() * PRODUCTS), providerMs: 0 }, kind);
    return nowMs() - dueAt;
  };
  const latencies = [];
  let ended = false;
  void Promise.allSettled([end]).then(() => (ended = true));
  for (let dueAt = nowMs(); !ended; await sleep(Math.max(0, Math.ceil(dueAt - nowMs())))) {
    latencies.push(one(dueAt));
    dueAt += exponential(random, 1000 / CHECKOUTS_PER_SECOND);
  }
  return Promise.all(latencies);
}

/** The cases take turns, so that a change in the machine's speed meets them all. */
export function repricing(seconds: number, runs: number): Promise<string> {
  return new StoreGroup().use(async (group: StoreGroup) => {
    const [random, turnMs] = [seeded(1), seconds * 1000];
    const kinds = Object.keys(KINDS) as Kind[];
    await group.call("Fill");
    const either = (caller: number, _callers: number, done: (error?: Error) => void) =>
      group.checkout({ product: 1, providerMs: 0 }, kinds[caller % 2]).then(() => done(), done);
    await warmUp(either, 3 * seconds, 4);
    await repricings(group, turnMs / 2);
    const [bare, alone] = [[] as number[], [] as number[]];
    const cases = kinds.map((kind) => ({ kind, idle: [] as number[], busy: [] as number[], times: [] as number[] }));
    for (let run = 0; run < runs; run++) {
      bare.push(bareMs(join(group.folder, "bare.db")));
      alone.push(...(await repricings(group, turnMs / 2)));
      for (const { kind, idle, busy, times } of cases) {
        idle.push(...(await checkoutsUntil(sleep(turnMs), group, kind, random)));
        const repriced = repricings(group, turnMs);
        busy.push(...(await checkoutsUntil(repriced, group, kind, random)));
        times.push(...(await repriced));
      }
    }
    await group.audit();
    const rows = cases.map(({ kind, idle, busy, times }) => ({
      Checkout: KINDS[kind],
      "Repricing, ms": figure(mean(times)),
      "Rate against alone": figure(mean(alone) / mean(times)),
      "Time against the statement": figure(mean(times) / median(bare)),
      "Checkout p99, ms": `${figure(p99(busy))}, idle ${figure(p99(idle))}`,
      "p99 against idle": figure(p99(busy) / p99(idle)),
    }));
    return `${table(rows)}\n\nAlone it takes ${figure(mean(alone))} ms, and the statement ${figure(median(bare))} ms.`;
  });
}
