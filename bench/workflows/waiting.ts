import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { until } from "../../test/support/wait.js";
import { measure, warmUp } from "../compare/driver.js";
import { figure, median, table } from "../compare/figures.js";
import { StoreGroup } from "./store-group.js";

const KEYS = 10_000;
const VALUE = randomBytes(256);
const CALLERS = 64;
const SLEEPERS = 100_000;
const WATCHES = 1000;

const puts = (group: StoreGroup) => (_caller: number, _callers: number, done: (error?: Error) => void) =>
  group.store.Put({ key: Math.floor(Math.random() * KEYS), value: VALUE }, done);

async function putRate(group: StoreGroup, seconds: number): Promise<number> {
  const { perSecond, errors } = await measure(group, puts(group), CALLERS, seconds);
  if (errors > 0) throw new Error(`${errors} puts failed`);
  return perSecond;
}

async function crowdSeconds(group: StoreGroup): Promise<number> {
  const startedAt = performance.now();
  await Promise.all(Array.from({ length: 500 }, (_, index) => group.checkout({ product: index + 1, providerMs: 300 })));
  return (performance.now() - startedAt) / 1000;
}

/** Watches of keys that no put has, in the table that the puts change. */
async function withWatches<T>(group: StoreGroup, work: () => Promise<T>): Promise<T> {
  const streams = Array.from({ length: WATCHES }, (_, index) => group.store.Watch({ key: KEYS + index }));
  await Promise.all(streams.map((stream) => once(stream, "data")));
  const result = await work();
  const ended = streams.map((stream) => once(stream, "error"));
  for (const stream of streams) stream.cancel();
  await Promise.all(ended);
  return result;
}

async function putToSleep(group: StoreGroup): Promise<void> {
  for (let count = 0; count < SLEEPERS; count += 100) await group.call("StartSleepers", { count: 100 });
  const position = async (): Promise<number> => (await group.admin.ask("Status", {})).gep;
  await until("all have begun", async () => (await position()) === (await sleep(500).then(position)), 600_000);
  const { waiting } = await group.admin.ask("ListWorkflows", { stuckOnly: true });
  if (waiting !== SLEEPERS) throw new Error(`only ${waiting} workflows sleep`);
}

/** Two groups take turns, one of them with the sleepers. */
export function waiting(seconds: number, runs: number): Promise<string> {
  return new StoreGroup().use((plain: StoreGroup) =>
    new StoreGroup().use(async (sleepy: StoreGroup) => {
      const crowds = [];
      for (let run = 0; run < runs; run++) crowds.push(await crowdSeconds(plain));
      await plain.audit();
      await putToSleep(sleepy);
      for (const group of [plain, sleepy]) await warmUp(puts(group), 2 * seconds);
      const [slept, watched, added] = [[], [], []] as number[][];
      for (let run = 0; run < 2 * runs; run++) {
        const withSleepers = await putRate(sleepy, seconds / 3);
        const [sleepyMb, without] = [sleepy.memoryMb(), await putRate(plain, seconds / 3)];
        added.push(sleepyMb - plain.memoryMb());
        slept.push(withSleepers / without);
      }
      for (let run = 0; run < 2 * runs; run++) {
        const without = await putRate(plain, seconds / 2);
        watched.push((await withWatches(plain, () => putRate(plain, seconds / 2))) / without);
      }
      return table([
        { Case: "500 checkouts at once, each waiting 300 ms: seconds for all", Measured: figure(median(crowds)) },
        { Case: "100,000 sleeping workflows: MB added to a replica", Measured: figure(median(added)) },
        { Case: "100,000 sleeping workflows: puts against none", Measured: figure(median(slept)) },
        { Case: "1,000 watches on other rows: puts against none", Measured: figure(median(watched)) },
      ]);
    }),
  );
}
