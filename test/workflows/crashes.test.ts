import { join } from "node:path";
import Database from "better-sqlite3";
import { expect, test } from "vitest";
import { decode } from "../../dist/base/codec.js";
import { resultCall } from "../../dist/effects/recording.js";
import { outcomeCodec } from "../../dist/wire/call.js";
import { advanceCall } from "../../dist/workflows/advance.js";
import { Bench, TIME } from "../support/executor-bench.js";
import { scratchFolder } from "../support/scratch.js";
import { sleep } from "../support/wait.js";
import { Random } from "../system/simulation/random.js";

// A seeded scheduler and coordinator, on the real executor and state: they repeat, reorder and undo the requests of
// workflows, and end the executor between any two. WORKFLOW_SEEDS=500 is the long form.
const SEEDS = Number(process.env.WORKFLOW_SEEDS ?? 8);
const source = join(import.meta.dirname, "flows.mjs");
const ORDERS = ["a", "b", "c"];

const checkout = async ({ flow, note, context }, order) => {
  const ticket = context.uuid();
  await flow.transaction(() => note(`${order} placed ${ticket}`));
  const [charge] = await Promise.all([
    flow.effect("outside", order).catch(() => "declined"),
    flow.sleep(30).then(() => flow.transaction(async () => note(`${order} reminded ${await ticket}`))),
  ]);
  await flow.repeat(0, (line) => (line < 5 ? (note(`${order} line${line} ${ticket}`) ?? line + 1) : undefined));
  const hook = await flow.waitForSignal(order, 1e9);
  await flow.transaction(() => note(`${order} settled ${ticket}`));
  return [charge, hook, ticket];
};

/** Stable first, since an executor that wants to commit goes no further until it may. */
function commit(bench) {
  bench.wantCommit(bench.history.length);
  return bench.reported("committed", bench.history.length);
}

async function simulate(seed, plant = (call) => call) {
  const random = new Random(seed);
  const stateFile = join(scratchFolder(), "state.db");
  let bench = await Bench.open({ stateFile, source });
  const db = new Database(stateFile, { readonly: true });
  const rowsOf = (sql) => db.prepare(sql).all();
  const keys = new Map(ORDERS.map((order) => [order, new Set()]));
  const first = bench.history.length;
  const history = [];
  let stable = 0;

  const starting = (order) => ({
    ...bench.script(`(tools) => (${checkout})(tools, "${order}")`, "Flow"),
    requestId: order,
  });
  const choices = () => [
    starting(random.pick(ORDERS)),
    ...ORDERS.map((_, index) => advanceCall({ id: index + 1, calls: random.integer(1, 3) })),
    ...ORDERS.slice(0, 1).map(() => {
      const order = random.pick(ORDERS);
      return {
        ...bench.script(`({ context }) => context.sendSignal("${order}", "hook")`, "Call"),
        requestId: `hook-${order}`,
      };
    }),
    ...[...keys.values()]
      .flatMap((seen) => [...seen])
      .map((key) => {
        const ending = random.chance(0.7) ? { result: "paid" } : { error: "down" };
        return resultCall({ key, result: JSON.stringify({ ...ending, later: random.chance(0.3) }) });
      }),
  ];

  for (let serial = 100; rowsOf("SELECT id FROM _eropsar_workflow_ends").length < ORDERS.length; serial++) {
    expect(serial, "the workflows end").toBeLessThan(2000);
    const at = random.chance(0.3) ? random.integer(stable, history.length) : history.length;
    history.splice(at, 0, { ...bench.job(plant(random.pick(choices()), serial)), serial, time: TIME + serial });
    bench.rewrite(first + at + 1, history.slice(at));
    if (random.chance(0.15)) {
      if (random.chance(0.5)) await sleep(1);
      await bench.execution.close();
      bench = await Bench.open({ stateFile, source });
      bench.rewrite(first + stable + 1, history.slice(stable));
    }
    if (random.chance(0.7)) await sleep(1);
    if (random.chance(0.6)) continue;
    await commit(bench);
    stable = history.length;
    for (const { key, payload } of rowsOf("SELECT * FROM _eropsar_effects")) keys.get(JSON.parse(payload)).add(key);
  }

  const notes = rowsOf("SELECT text FROM note").map(({ text }) => text);
  for (const { request_id: order, outcome } of rowsOf("SELECT * FROM _eropsar_workflow_ends")) {
    const { json } = bench.method("Flow").responseDeserialize(decode(outcomeCodec, outcome).messages[0]);
    const [, hook, ticket] = JSON.parse(json);
    const steps = ["placed", "reminded", "line0", "line1", "line2", "line3", "line4", "settled"];
    expect(notes.splice(0).filter((text) => text.endsWith(ticket) || void notes.push(text))).toEqual(
      steps.map((step) => `${order} ${step} ${ticket}`),
    );
    expect([hook, keys.get(order)?.size]).toEqual(["hook", 1]);
  }
  expect([notes, rowsOf("SELECT id FROM _eropsar_workflows"), rowsOf("SELECT * FROM _eropsar_signal_waits")]).toEqual([
    [],
    [],
    [],
  ]);

  const serialRun = await Bench.open({ stateFile: join(scratchFolder(), "state.db"), source });
  serialRun.rewrite(first + 1, history);
  await commit(serialRun);
  expect(await serialRun.digest()).toBe(await bench.digest());
  db.close();
  await Promise.all([bench.execution.close(), serialRun.execution.close()]);
}

test.each(Array.from({ length: SEEDS }, (_, index) => index + 1))(
  "each transaction counts once, each effect has one key and each caller one reply, seed %i",
  (seed) => simulate(seed),
);

test("the check can fail: a retry that loses its request id orders twice", async () => {
  const forgetful = (call, serial) => (call.method.endsWith("/Flow") ? { ...call, requestId: `${serial}` } : call);
  await expect(simulate(1, forgetful)).rejects.toThrow(/expected/);
});
