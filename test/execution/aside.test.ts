import { appendFileSync, existsSync, readFileSync } from "node:fs";
import { getPriority } from "node:os";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { LIMITS } from "../../dist/base/limits.js";
import { migrateCall } from "../../dist/state/system-methods.js";
import { isAlive } from "../support/process-tree.js";
import { scratchFolder } from "../support/scratch.js";
import { startBench } from "../support/start-bench.js";
import { until } from "../support/wait.js";

const COUNT = "db.prepare('SELECT count(*) FROM note').pluck().get()";

/** Inserts a job that does `before`, holds until it is released, and answers with `after`. Its log has its pids. */
async function hold(bench, { before = "", after = "0", busy = false, priority = 9, at = bench.history.length + 1 }) {
  const folder = scratchFolder();
  const [log, released] = [join(folder, "log"), join(folder, "released")];
  const script = `async ({ db, note, sleep, call, built, require, existsSync, appendFileSync }) => {
    const tell = (what) => appendFileSync("${log}", what + "\\n");
    call.context.signal.onabort = () => tell("aborted");
    ${before};
    await sleep(30);
    tell("started " + process.pid);
    while (!existsSync("${released}")) ${busy ? ";" : "await sleep(2);"}
    return ${after};
  }`;
  bench.insert(at, bench.script(script), priority);
  const job = bench.history[at - 1];
  await until("it starts", () => existsSync(log) && readFileSync(log, "utf8").includes("\n"));
  const lines = () => readFileSync(log, "utf8").trim().split("\n");
  const position = () => bench.history.indexOf(job) + 1;
  return {
    position,
    pid: Number(lines()[0].split(" ")[1]),
    told: () => lines().map((line) => line.split(" ")[0]),
    overtake: async (script) => (await bench.outcome(bench.insert(position(), bench.script(script)))).value,
    remove: () => bench.rewrite(position(), bench.history.slice(position())),
    async finish() {
      appendFileSync(released, "");
      return (await bench.outcome(position())).value;
    },
  };
}

async function taught(...priorities) {
  const bench = await startBench({ isolated: true });
  for (const priority of priorities) await bench.teach(priority);
  return bench;
}

const reruns = (bench) => [bench.count("rerun", "resumed"), bench.count("rerun", "repeated")];

test.each([
  ["awaits", false],
  ["computes", true],
])("an overtaken handler that %s goes on where it was, and is never aborted", async (_, busy) => {
  const bench = await taught(9);
  const slow = await hold(bench, { busy, before: "note('slow')", after: COUNT });
  for (let round = 0; round < 3; round++) {
    expect(await slow.overtake(`({ db, note }) => (note(null), ${COUNT})`)).toBe(round + 1);
    await bench.when(() => bench.count("rerun", "resumed") > round);
  }
  expect(await slow.finish()).toBe(4);
  expect(await slow.overtake(({ db }) => db.prepare("SELECT * FROM note WHERE text = 'slow'").all())).toEqual([]);
  expect(await slow.finish()).toBe(4);
  expect(slow.told()).toEqual(["started"]);
  expect(reruns(bench)).toEqual([4, 0]);
  expect(bench.count("restarted")).toBe(0);
});

test("a handler starts again when what it has seen has changed, and only then", async () => {
  const bench = await taught(9);
  const reader = await hold(bench, { before: `const seen = ${COUNT}`, after: "seen" });
  await reader.overtake(({ note }) => note("a"));
  await until("the first run is told", () => reader.told().length === 3);
  expect(await reader.finish()).toBe(1);
  expect(reader.told().sort()).toEqual(["aborted", "started", "started"]);

  const later = await hold(bench, { before: "const result = note('later')", after: "result.lastInsertRowid" });
  await later.overtake(({ note }) => note("b"));
  expect([await later.finish(), later.told()]).toEqual([3, ["started"]]);
  await later.overtake(({ note }) => note("c"));
  expect([await later.finish(), later.told()]).toEqual([4, ["started", "started"]]);
  expect(reruns(bench)).toEqual([1, 2]);
});

test("a handler starts again after a migration, and when its transcript has passed its bound", async () => {
  const bench = await taught(9);
  const slow = await hold(bench, {});
  await bench.outcome(bench.insert(slow.position(), migrateCall({ index: 2, sql: "CREATE TABLE newer (x)" }), 0));
  bench.stabilize(slow.position() - 1);
  await until("its first run is told", () => slow.told().includes("aborted"));
  await slow.finish();
  const large = await hold(bench, { before: `note("x".repeat(${LIMITS.transcriptBytes}))` });
  await large.overtake("() => 0");
  await until("its first run is told", () => large.told().includes("aborted"));
  await large.finish();
  expect(reruns(bench)).toEqual([0, 2]);
});

test("the first slow call of a method costs the writer, and the next ones run aside", async () => {
  const bench = await startBench({ isolated: true });
  const first = await hold(bench, { busy: true });
  expect(await first.overtake("() => process.pid")).not.toBe(first.pid);
  expect(await bench.reported("restarted")).toMatchObject({ serial: bench.history.at(-1).serial, inDatabase: false });
  await first.finish();
  await bench.commit();
  const before = reruns(bench);
  const second = await hold(bench, { busy: true });
  await second.overtake("() => 0");
  await second.finish();
  expect(second.told()).toEqual(["started"]);
  expect(reruns(bench)).toEqual([before[0] + 1, before[1]]);
});

test("a method that has become quick returns to the writer", async () => {
  const bench = await taught(9);
  const writer = (await bench.outcome(bench.append(bench.script("() => process.pid"), 1))).value;
  const pid = async () => (await bench.outcome(bench.append(bench.script("() => process.pid"), 9))).value;
  expect(await pid()).not.toBe(writer);
  for (let runs = 0; (await pid()) !== writer; runs++) expect(runs).toBeLessThan(900);
});

test("a SQL function that shares a variable with its handler keeps the handler in the writer", async () => {
  const bench = await taught(9);
  const script = async ({ db, sleep, built }) => {
    built.user = "ann";
    await sleep(60);
    return db.prepare("SELECT current_user()").pluck().get();
  };
  expect((await bench.outcome(bench.append(bench.script(script), 9))).value).toBe("ann");
});

test("a set-aside transaction of Kysely's holds up nobody, and goes on", async () => {
  const bench = await taught(9);
  const begin = `const { Kysely, SqliteDialect } = require("kysely");
    built.kysely ??= new Kysely({ dialect: new SqliteDialect({ database: db }) });
    const trx = await built.kysely.startTransaction().execute();
    await trx.insertInto("parent").values({ id: 7 }).execute()`;
  const slow = await hold(bench, { before: begin, after: "(await trx.commit().execute(), db.inTransaction)" });
  expect(await slow.overtake(({ db }) => [db.inTransaction, db.prepare("SELECT * FROM parent").all()])).toEqual([
    false,
    [],
  ]);
  expect([await slow.finish(), slow.told()]).toEqual([false, ["started"]]);
  expect(await bench.value(({ db }) => db.prepare("SELECT id FROM parent").pluck().all())).toEqual([7]);
});

test("a handler that ends its process is named, as it is in the writer", async () => {
  const bench = await taught(9);
  const position = bench.append(bench.script("() => process.exit(3)"), 9);
  expect(await bench.reported("crashed")).toMatchObject({
    serial: bench.history[position - 1].serial,
    message: expect.stringContaining("exit code 3"),
  });
});

describe.runIf(process.platform === "linux")("processes", () => {
  test("a run that is removed is told, and one that does not let go is killed without the writer", async () => {
    const bench = await taught(9);
    const polite = await hold(bench, { before: "note('polite')" });
    polite.remove();
    await until("it is told", () => polite.told().includes("aborted"));
    const stubborn = await hold(bench, { busy: true, before: "note('stubborn')" });
    stubborn.remove();
    await until("it is killed", () => !isAlive(stubborn.pid));
    expect([await bench.notes(), bench.count("restarted")]).toEqual([[], 0]);
  });

  test("are bounded: the least urgent run is given up for a more urgent one", async () => {
    const priorities = [9, 7, 5, 3];
    const bench = await taught(...priorities);
    const at = bench.history.length + 1;
    const held = [];
    for (const priority of priorities) held.push(await hold(bench, { priority, at }));
    expect(new Set(held.map(({ pid }) => pid)).size).toBe(LIMITS.asideProcesses);
    for (const each of held.toReversed()) await each.finish();
    expect(held.map((each) => each.told().includes("aborted"))).toEqual([true, false, false, false]);

    await bench.execution.close();
    expect(held.filter(({ pid }) => isAlive(pid))).toEqual([]);
  });

  test.runIf(getPriority() < 10)("give way to the writer and to consensus", async () => {
    const bench = await taught(9);
    const niceness = async (priority) =>
      (await bench.outcome(bench.append(bench.script('({ require }) => require("node:os").getPriority()'), priority)))
        .value;
    expect(await niceness(1)).toBeGreaterThan(getPriority());
    expect(await niceness(9)).toBeGreaterThan(await niceness(1));
  });
});
