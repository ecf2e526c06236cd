import { openSync, readdirSync, writeFileSync, writeSync } from "node:fs";
import { dirname, join } from "node:path";
import Database from "better-sqlite3";
import { describe, expect, test } from "vitest";
import { prioritiesCall } from "../../dist/priorities/table.js";
import { CorruptStateError } from "../../dist/state/faults.js";
import { openForWriting } from "../../dist/state/state-file.js";
import { checkStateFile, openStateView, statePosition } from "../../dist/state/state-view.js";
import { digestCall, migrateCall } from "../../dist/state/system-methods.js";
import { NO_SCHEMA } from "../support/executor-bench.js";
import { scratchFolder } from "../support/scratch.js";
import { MODES, startBench } from "../support/start-bench.js";

async function closedState(sql = "") {
  const bench = await startBench();
  await bench.execution.close();
  new Database(bench.stateFile).exec(sql).close();
  return bench.stateFile;
}

describe.each(MODES)("the state file, $mode", ({ isolated }) => {
  test("a restart keeps what was committed, with its replies, and drops the rest", async () => {
    const bench = await startBench({ isolated });
    const call = { ...bench.script(({ note }) => note("kept")), requestId: "once" };
    const first = await bench.settle(call);
    await bench.value(({ note }) => note("speculative"));
    await bench.execution.close();

    const again = await startBench({ isolated, stateFile: bench.stateFile });
    expect(again.execution.position).toBe(3);
    expect(await again.run(call)).toEqual(first);
    expect(await again.notes()).toEqual(["kept"]);
  });

  test("a snapshot is one file with committed work only", async () => {
    const bench = await startBench({ isolated });
    await bench.settle(bench.script(({ note }) => note("kept")));
    await bench.value(({ note }) => note("speculative"));
    const file = join(scratchFolder(), "snapshot.db");
    expect(await bench.execution.snapshot(file)).toEqual({ position: 3 });
    expect(statePosition(file)).toBe(3);
    expect(await checkStateFile(file)).toEqual({ position: 3 });
    expect(readdirSync(dirname(file))).toEqual(["snapshot.db"]);
    expect(await (await startBench({ isolated, stateFile: file })).notes()).toEqual(["kept"]);
  });

  test("a digest is of its own position, however the replica committed and whatever follows", async () => {
    const [eager, lazy] = [await startBench({ isolated }), await startBench({ isolated })];
    const calls = ["a", "b"].map((id) => ({ ...eager.script(`({ note }) => note("${id}")`), requestId: id }));
    for (const call of calls) await eager.settle(call);
    const digest = await eager.digest();

    const after = lazy.script(({ note }) => note("later"));
    for (const call of [...calls, digestCall(), after, digestCall()]) lazy.append(call);
    lazy.execution.send([{ type: "stable", position: 7 }]);
    expect((await lazy.reported("digest", 5)).digest).toBe(digest);
    expect((await lazy.reported("digest", 7)).digest).not.toBe(digest);
  });

  test("a damaged file is told from one that this code must not open", async () => {
    const garbage = join(scratchFolder(), "state.db");
    writeFileSync(garbage, "not a database, but long enough to have a header".repeat(10));
    await expect(startBench({ isolated, stateFile: garbage })).rejects.toThrow(CorruptStateError);
    const torn = await closedState();
    writeSync(openSync(torn, "r+"), Buffer.alloc(4096, 0xff), 0, 4096, 7 * 4096);
    await expect(startBench({ isolated, stateFile: torn })).rejects.toThrow(CorruptStateError);
    await expect(checkStateFile(torn)).rejects.toThrow(CorruptStateError);

    const newer = await closedState("UPDATE _eropsar_meta SET format = 99");
    await expect(startBench({ isolated, stateFile: newer })).rejects.toMatchObject({
      name: "UserError",
      message: expect.stringContaining("format 99"),
    });
    const edited = await closedState("UPDATE _eropsar_migrations SET sql = 'other' WHERE number = 1");
    await expect(startBench({ isolated, stateFile: edited })).rejects.toThrow(/migrations\[1\] was edited/);
  });
});

test("a digest notices a type, a rowid, a sequence and the schema", async () => {
  const bench = await startBench();
  const digests = [];
  for (const sql of [
    "CREATE TABLE loose (x); INSERT INTO loose VALUES (1); CREATE TABLE counted (id INTEGER PRIMARY KEY AUTOINCREMENT)",
    "UPDATE loose SET x = 1.0",
    "UPDATE loose SET x = '1'",
    "UPDATE loose SET x = CAST('1' AS BLOB)",
    "UPDATE loose SET rowid = 9",
    "INSERT INTO counted DEFAULT VALUES; DELETE FROM counted",
    "CREATE INDEX by_x ON loose (x)",
    "CREATE TABLE keyed (a, b, PRIMARY KEY (b, a)) WITHOUT ROWID; CREATE VIRTUAL TABLE words USING fts5(body)",
    "INSERT INTO keyed VALUES (1, 2)",
    "INSERT INTO words VALUES ('hello')",
  ]) {
    await bench.value(`({ db }) => void db.exec(${JSON.stringify(sql)})`);
    digests.push(await bench.digest());
  }
  expect(new Set(digests).size).toBe(digests.length);
  expect(await bench.digest()).toBe(digests.at(-1));
});

test("a migration applies once, in order, and whole or not at all", async () => {
  const bench = await startBench();
  const migrate = (index, sql) => bench.settle(migrateCall({ index, sql }));
  expect(await migrate(0, "nonsense")).toMatchObject({ code: 0 });
  expect(await migrate(3, "CREATE TABLE t (x)")).toMatchObject({ code: 9 });
  expect(await migrate(2, "CREATE TABLE t (x); nonsense")).toMatchObject({ code: 9 });
  expect(await migrate(2, "BEGIN; CREATE TABLE t (x); COMMIT")).toMatchObject({ code: 0 });
  const view = openStateView(bench.stateFile);
  expect([view.migrationsApplied(), view.position()]).toEqual([3, 6]);
  view.close();
});

test("a migration is not edited by a checkout that changes its line ends", async () => {
  const bench = await startBench();
  await bench.execution.close();
  const asOnWindows =
    "UPDATE _eropsar_migrations SET sql = char(65279) || replace(sql, char(10), char(13, 10)) || char(13, 10)";
  new Database(bench.stateFile).exec(asOnWindows).close();
  expect(await (await startBench({ stateFile: bench.stateFile })).notes()).toEqual([]);
});

test("a checkpoint of the state reaches the disk on macOS too", () => {
  const native = openForWriting(join(scratchFolder(), "state.db"), NO_SCHEMA);
  expect(native.pragma("checkpoint_fullfsync", { simple: true })).toBe(1);
  native.close();
});

test.each([
  [
    "a contentless index",
    "CREATE VIRTUAL TABLE words USING fts4(body, content=''); INSERT INTO words (docid, body) VALUES (1, 'a')",
  ],
  ["a column that only the service can compute", "ALTER TABLE page ADD size INTEGER AS (own(body)) NOT NULL"],
  [
    "such a column and a table named dbstat",
    "ALTER TABLE page ADD size AS (own(body)) NOT NULL; CREATE TABLE dbstat (x)",
  ],
])("damage is still found beside %s", async (_, sql) => {
  const stateFile = await closedState("CREATE TABLE page (body)");
  const native = new Database(stateFile).function("own", { deterministic: true }, (_body) => 1);
  native.exec(`${sql}; INSERT INTO page VALUES (zeroblob(3000)), (zeroblob(3000))`);
  native.exec("CREATE VIRTUAL TABLE temp.pages USING dbstat(main)");
  const leaf = native.prepare("SELECT max(pageno) FROM pages WHERE name = 'page'").pluck().get();
  native.close();
  await checkStateFile(stateFile);
  writeSync(openSync(stateFile, "r+"), Buffer.alloc(4096, 0xff), 0, 4096, (leaf - 1) * 4096);
  await expect(checkStateFile(stateFile)).rejects.toThrow(CorruptStateError);
});

test("a change of priorities is atomic", async () => {
  const bench = await startBench();
  const view = openStateView(bench.stateFile);
  const change = async (set, unset = [], replace = false) => {
    const { code } = await bench.settle(
      prioritiesCall({ set: Object.entries(set).map(([client, priority]) => ({ client, priority })), unset, replace }),
    );
    return [code, Object.fromEntries(view.db.prepare("SELECT * FROM _eropsar_priorities").raw().all())];
  };
  expect(await change({ a: 1, b: 2 })).toEqual([0, { a: 1, b: 2 }]);
  expect(await change({ c: 3, d: 10 }, ["a"])).toEqual([3, { a: 1, b: 2 }]);
  expect(await change({ c: 3 }, ["a"])).toEqual([0, { b: 2, c: 3 }]);
  expect(await change({ e: 9 }, [], true)).toEqual([0, { e: 9 }]);
  view.close();
});
