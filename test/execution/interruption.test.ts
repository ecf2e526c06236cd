import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { isAlive } from "../support/process-tree.js";
import { scratchFolder } from "../support/scratch.js";
import { MODES, startBench } from "../support/start-bench.js";
import { until } from "../support/wait.js";
import { firstUses, storm } from "./storm.js";

/** Appends a job whose first run does `body` and whose next run answers "again". Resolves once it has started. */
async function startStuck(bench, body) {
  const mark = join(scratchFolder(), "started");
  const position = bench.append(
    bench.script(`async (tools) => {
      if (tools.existsSync("${mark}")) return "again";
      tools.note("stuck");
      tools.appendFileSync("${mark}", "");
      await (${body})(tools);
    }`),
    9,
  );
  await until("the handler starts", () => existsSync(mark));
  return position;
}

/** Stretches the milliseconds that code in the way is given, so that a busy machine cannot use them up. */
function slowClock(times) {
  const now = performance.now.bind(performance);
  vi.spyOn(performance, "now").mockImplementation(() => now() / times);
}

/** Appends a job that waits for ever, and notes in `log` what it is told. `onAbort` runs within its first listener. */
async function startListening(bench, onAbort = "() => {}") {
  const log = join(scratchFolder(), "log");
  const position = await startStuck(
    bench,
    `(tools) => new Promise(() => {
      tools.call.context.signal.onabort = () => {
        tools.appendFileSync("${log}", "aborted ");
        (${onAbort})(tools);
        tools.appendFileSync("${log}", "tidied ");
      };
      tools.call.on("cancelled", () => tools.appendFileSync("${log}", "cancelled"));
      tools.appendFileSync("${log}", "");
    })`,
  );
  await until("the handler listens", () => existsSync(log));
  return { position, told: () => readFileSync(log, "utf8") };
}

const readNotes = ({ db }) => db.prepare("SELECT text FROM note").pluck().all();

async function expectOvertaken(bench, position) {
  expect((await bench.outcome(bench.insert(position, bench.script(readNotes)))).value).toEqual([]);
  bench.stabilize(position);
  expect((await bench.outcome(position + 1)).value).toBe("again");
  await bench.commit();
}

describe.each(MODES)("an interrupted handler, $mode", ({ isolated }) => {
  test("is told, is not waited for, and cannot write while another request runs", async () => {
    const bench = await startBench({ isolated });
    const log = join(scratchFolder(), "log");
    slowClock(10_000);
    const position = await startStuck(
      bench,
      `async ({ call, note, memory, appendFileSync }) => {
        call.on("cancelled", () => appendFileSync("${log}", "cancelled "));
        call.context.signal.onabort = () => appendFileSync("${log}", "aborted ");
        await new Promise((resolve) => { memory.wake = resolve });
        try { note("late") } catch (error) { appendFileSync("${log}", error.name) }
        setTimeout(() => note("uncaught"));
        Promise.resolve().then(() => note("unhandled"));
      }`,
    );
    const urgent = bench.script(async ({ db, memory, sleep }) => {
      await sleep(1);
      memory.wake();
      await sleep(30);
      return db.prepare("SELECT text FROM note").pluck().all();
    });
    expect((await bench.outcome(bench.insert(position, urgent))).value).toEqual([]);
    expect(readFileSync(log, "utf8")).toBe("aborted cancelled AbortError");
  });

  test("gives way to a more urgent reader's commit", async () => {
    const bench = await startBench({ isolated });
    // A busy machine could make this look slow, and at its priority the next would then be set aside and kept.
    const written = bench.append(
      bench.script(({ note }) => note("written")),
      isolated ? 1 : 9,
    );
    const position = await startStuck(bench, isolated ? "() => { for (;;); }" : "() => new Promise(() => {})");
    bench.wantCommit(written, 1);
    await bench.reported("committed", written);
    expect((await bench.outcome(position)).value).toBe("again");
  });

  test("does not leave Kysely locked", async () => {
    const bench = await startBench({ isolated });
    const kysely = `({ built, db, require }) => {
      const { Kysely, SqliteDialect } = require("kysely");
      return built.kysely ??= new Kysely({ dialect: new SqliteDialect({ database: db }) });
    }`;
    const position = await startStuck(
      bench,
      `(tools) => (${kysely})(tools).transaction().execute(() => new Promise(() => tools.appendFileSync("${bench.stateFile}.in", "")))`,
    );
    await until("the transaction is open", () => existsSync(`${bench.stateFile}.in`));
    const urgent = bench.script(`async (tools) => {
      const sql = (${kysely})(tools);
      const add = (db, text) => db.insertInto("note").values({ text }).executeTakeFirst();
      const { insertId } = await sql.transaction().execute((trx) => add(trx, "kept"));
      await sql.transaction().execute(async (trx) => { await add(trx, "undone"); throw new Error("no") }).catch(() => {});
      const streamed = [];
      for await (const row of sql.selectFrom("note").select("text").stream()) streamed.push(row);
      return [Number(insertId), streamed];
    }`);
    expect((await bench.outcome(bench.insert(position, urgent))).value).toEqual([1, [{ text: "kept" }]]);
  });
});

describe("isolated execution stops", () => {
  const spin = "() => { for (;;); }";
  const endless = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n)";
  test.each([
    ["an endless query", `({ db }) => db.prepare("${endless} SELECT count(*) FROM n").get()`],
    ["an endless write", `({ db }) => db.exec("${endless} UPDATE note SET at = (SELECT max(i) FROM n)")`],
    ["a native call", "({ crypto }) => crypto.pbkdf2Sync('a', 'b', 2 ** 31 - 1, 64, 'sha512')"],
    ["a busy loop", spin],
    ["a loop after a timer", "async ({ sleep }) => { await sleep(1); for (;;); }"],
    ["a loop of microtasks", "async () => { for (;;) await null; }"],
    ["a loop of ticks", "() => new Promise(function again() { process.nextTick(again) })"],
    ["a loop in a timer", `() => new Promise(() => setTimeout(${spin}))`],
    ["a loop among immediates", `() => new Promise(() => [() => {}, ${spin}, () => {}].map((f) => setImmediate(f)))`],
    ["a loop in an I/O callback", `({ require }) => new Promise(() => require("node:fs").stat(".", ${spin}))`],
    ["a loop of SQL", "({ db }) => { for (;;) db.exec('UPDATE note SET at = random()') }"],
    ["a loop that catches failing SQL", "({ note }) => { for (;;) try { note('stuck') } catch {} }"],
    ["a loop over an open iterator", "({ db }) => { for (const row of db.prepare('SELECT 1').iterate()) for (;;); }"],
    ["a loop inside db.transaction", `({ db }) => db.transaction(${spin})()`],
    ["a loop that starts on abort", `({ call }) => new Promise(() => { call.context.signal.onabort = ${spin} })`],
    ["a runaway regular expression", "() => /(a+)+$/.test('a'.repeat(60) + 'b')"],
    ["a blocking wait", "() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)"],
  ])("%s", async (_, body) => {
    const bench = await startBench({ isolated: true });
    await expectOvertaken(bench, await startStuck(bench, body));
    const timers = ({ sleep }) => sleep(1).then(() => new Promise((resolve) => setImmediate(resolve, "alive")));
    expect(await bench.value(timers)).toBe("alive");
  });
});

describe("an isolated handler is told of its interruption", () => {
  test("by listeners that get time to tidy up", async () => {
    const bench = await startBench({ isolated: true });
    const { position, told } = await startListening(bench, "({ burn }) => burn(50)");
    slowClock(100);
    bench.rewrite(position, [bench.job(bench.script(({ sleep }) => sleep(1)))]);
    await bench.outcome(position);
    expect(told()).toBe("aborted tidied cancelled");
  });
});

describe("isolated execution", () => {
  test("leaves no trace of interruptions at random moments", async () => {
    expect(await storm(300)).toMatchObject({ equal: true });
  });

  test("is not damaged by an interruption during the first use of something that loads lazily", async () => {
    expect(await firstUses(3)).toEqual({ executors: 3, damaged: [] });
  });

  test.runIf(process.platform === "linux")("stops a program that a handler waits for", async () => {
    const bench = await startBench({ isolated: true });
    const file = join(scratchFolder(), "pid");
    const wait = `({ require }) => require("node:child_process").execSync("echo $$ > ${file}; exec sleep 600")`;
    const position = await startStuck(bench, wait);
    const pid = await until("the program runs", () => existsSync(file) && Number(readFileSync(file, "utf8")));
    await expectOvertaken(bench, position);
    await until("the program has ended", () => !isAlive(pid));
  });

  test("keeps what was stable but not committed when it kills the writer", async () => {
    const bench = await startBench({ isolated: true });
    await bench.value(({ note }) => note("stable"));
    bench.stabilize(bench.history.length);
    const position = await startStuck(bench, "() => { for (;;); }");
    expect((await bench.outcome(bench.insert(position, bench.script(readNotes)))).value).toEqual(["stable"]);
    expect(bench.count("restarted")).toBe(1);
  });

  test("counts the repeat of a statement although it is killed again", async () => {
    const bench = await startBench({ isolated: true });
    const endless = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
    const starts = join(scratchFolder(), "starts");
    const script = `({ db, appendFileSync }) => { const count = db.prepare("${endless}"); appendFileSync("${starts}", "."); count.get() }`;
    const position = bench.append(bench.script(script), 9);
    await until("it starts", () => existsSync(starts));
    await bench.outcome(bench.insert(position, bench.script("() => 0")));
    await until("it starts again", () => readFileSync(starts, "utf8") === "..");
    await bench.when(() => bench.count("rerun", "repeated") === 1);
  });

  test("ends a run that was given up and goes on for ever, although it yields", async () => {
    const bench = await startBench({ isolated: true });
    const position = await startStuck(bench, "async () => { for (;;) await new Promise(setImmediate); }");
    bench.rewrite(position, []);
    await until("the writer is replaced", async () => (await bench.value("() => 1")) && bench.count("restarted") > 0);
    expect(await bench.notes()).toEqual([]);
  });

  test("reports a result although the next handler never yields, and closes all the same", async () => {
    const bench = await startBench({ isolated: true });
    const [quick, endless] = ["() => 'x'.repeat(3_000_000)", "() => { for (;;); }"].map((s) =>
      bench.job(bench.script(s)),
    );
    bench.rewrite(3, [quick, endless]);
    expect((await bench.outcome(3)).value).toHaveLength(3_000_000);
    await bench.execution.close();
    expect(await (await startBench({ stateFile: bench.stateFile })).value(({ note }) => note("a").changes)).toBe(1);
  });

  test("reports a long run, and one that follows it, although the next never yields", async () => {
    const bench = await startBench({ isolated: true });
    const scripts = ["({ burn }) => { burn(100); return 'long' }", "() => 'quick'", "() => { for (;;); }"];
    bench.rewrite(
      3,
      scripts.map((script) => bench.job(bench.script(script))),
    );
    expect([(await bench.outcome(3)).value, (await bench.outcome(4)).value]).toEqual(["long", "quick"]);
  });

  test.each([
    ["exits", "() => process.exit(3)", /exit code 3/],
    ["aborts its process", "() => process.kill(process.pid, 'SIGKILL')", /SIGKILL/],
    ["runs out of memory", "() => { for (const kept = []; ; ) kept.push(new Array(100_000).fill(0.5)) }", /memory/],
  ])("names the request whose handler %s", async (_, script, message) => {
    // A process that dies at once cannot say why, so after such a death the next one announces each run.
    const bench = await startBench({ isolated: true, careful: script.includes("SIGKILL") });
    const position = bench.append(bench.script(script));
    const crash = await bench.reported("crashed");
    expect(crash).toMatchObject({
      serial: bench.history[position - 1].serial,
      message: expect.stringMatching(message),
    });
    await bench.execution.close();
    const again = await startBench({ isolated: true, stateFile: bench.stateFile });
    expect((await again.settle(again.script(({ note }) => note("a")))).code).toBe(0);
  });
});
