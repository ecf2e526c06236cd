import { join } from "node:path";
import Database from "better-sqlite3";
import { describe, expect, test, vi } from "vitest";
import { loadService } from "../../dist/replica/featured-service.js";
import { importState } from "../../dist/state/initial-state.js";
import { checkStateFile } from "../../dist/state/state-view.js";
import { migrateCall } from "../../dist/state/system-methods.js";
import lab from "../execution/fixtures/lab.mjs";
import { NO_SCHEMA } from "../support/executor-bench.js";
import { scratchFolder } from "../support/scratch.js";
import { startBench, TIME } from "../support/start-bench.js";

const proto = join(import.meta.dirname, "../execution/fixtures/lab.proto");
const labWith = (...migrations) => ({ ...lab, proto, migrations: [...lab.migrations, ...migrations] });

/** The lab, with SQL as the unit of work. */
async function startLab(options = {}) {
  const bench = await startBench(options);
  let index = options.nextMigration ?? bench.service.migrations.length;
  const exec = (sql) => bench.script(`({ db }) => void db.exec(${JSON.stringify(sql)})`);
  return Object.assign(bench, {
    exec,
    /** The details of its failure, or "". */
    sql: async (sql) => (await bench.settle(exec(sql))).details,
    rows: (sql) => bench.value(`({ db }) => db.prepare(${JSON.stringify(sql)}).raw().all()`),
    migration: (sql) => migrateCall({ index, sql }),
    /** The first release sent no metadata with a migration. */
    async migrate(sql, { released = false } = {}) {
      await bench.commit();
      const { code, details } = await bench.settle({ ...bench.migration(sql), ...(released && { metadata: [] }) });
      if (code === 0) index++;
      return details;
    },
    async restart() {
      await bench.digest();
      await bench.execution.close();
      const again = await startLab({ ...options, stateFile: bench.stateFile, nextMigration: index });
      await again.digest();
      return again;
    },
  });
}

function watchWarnings() {
  const spy = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
  return () => spy.mock.calls.map(([message]) => message).join("\n");
}

describe("the present in a schema", () => {
  const HOLD = "CREATE TABLE hold (id INTEGER PRIMARY KEY, until TEXT)";
  const LAPSED = `${HOLD}; CREATE INDEX lapsed ON hold (until) WHERE until < datetime('now')`;
  const HOLD_A_WHILE = "INSERT INTO hold (until) VALUES (datetime('now', '+2 seconds'))";

  test.each([
    [LAPSED, "an index"],
    [`${HOLD}; CREATE INDEX age ON hold (id, julianday() - julianday(until) DESC)`, "an index"],
    [`${HOLD}; ALTER TABLE hold ADD age AS (timediff(until, 'now'))`, "a generated column"],
    ["CREATE TABLE hold (until, made AS (strftime('%s')) STORED)", "a generated column"],
    ["CREATE TABLE hold (until PRIMARY KEY, day AS (date('subsec'))) WITHOUT ROWID", "a generated column"],
  ])("is refused as SQLite refuses it, after a restart too: %s", async (schema, place) => {
    const refusal = new RegExp(`^non-deterministic use of \\w+\\(\\) in ${place}$`);
    expect(() => new Database(":memory:").exec(`${schema}; ${HOLD_A_WHILE}`)).toThrow(refusal);
    const bench = await startLab();
    expect(await bench.migrate(schema)).toBe("");
    expect(await bench.sql(HOLD_A_WHILE)).toMatch(refusal);
    expect(await (await bench.restart()).sql(HOLD_A_WHILE)).toMatch(refusal);
  });

  test("is refused when it comes from a row, in a statement that may also read the clock", async () => {
    const bench = await startLab();
    await bench.sql(`${HOLD}; CREATE INDEX by_time ON hold (datetime(until)); INSERT INTO note (text) VALUES ('NOW')`);
    expect(await bench.sql(HOLD_A_WHILE)).toBe("");
    for (const sql of [
      "INSERT INTO hold (until) SELECT datetime('now') UNION ALL SELECT text FROM note",
      "UPDATE hold SET until = 'n' || 'ow'",
      "CREATE INDEX by_text ON note (date(text))",
      "ALTER TABLE note ADD day AS (date(text)); CREATE INDEX by_day ON note (day)",
    ]) {
      expect(await bench.sql(sql), sql).toMatch(/^non-deterministic use of date(time)?\(\) in an index/);
    }
    expect(await bench.sql("DROP INDEX by_time; UPDATE hold SET until = 'now'")).toBe("");
  });

  test("that the first release accepted goes on working, and a lost entry fails only its request", async () => {
    const warnings = watchWarnings();
    const schema = `${LAPSED}; INSERT INTO hold VALUES (0, '2999'); CREATE TABLE person (born CHECK (born <= date('now')))`;
    await loadService(labWith(schema));
    expect(warnings()).toMatch(/it will refuse a migration[\s\S]*lapsed reads the clock/);

    const old = await startLab();
    expect(await old.migrate(schema, { released: true })).toBe("");
    const bench = await old.restart();
    expect(await bench.migrate("ALTER TABLE person ADD name")).toBe("");
    expect(await bench.sql(`${HOLD_A_WHILE}; INSERT INTO person (born) VALUES ('2001')`)).toBe("");
    const later = { ...bench.job(bench.exec("DELETE FROM hold WHERE id = 1")), time: TIME + 5000 };
    bench.rewrite(bench.history.length + 1, [later]);
    expect((await bench.outcome(bench.history.length)).details).toMatch("lapsed reads the clock, so drop that index");
    expect(await bench.migrate("DROP INDEX lapsed")).toBe("");
    expect(await bench.sql("DELETE FROM hold WHERE id = 1")).toBe("");
  });

  test("is allowed in a CHECK, which stores nothing", async () => {
    const bench = await startLab();
    expect(await bench.migrate("CREATE TABLE person (born CHECK (born <= date('now')))")).toBe("");
    expect(await bench.sql("INSERT INTO person VALUES ('2000')")).toBe("");
    expect(await bench.sql("INSERT INTO person VALUES ('2999')")).toMatch("CHECK constraint failed");
  });

  test("is refused in an imported file", async () => {
    const [old, stateFile] = ["old.db", "state.db"].map((name) => join(scratchFolder(), name));
    new Database(old).exec(LAPSED).close();
    await importState(old, stateFile, NO_SCHEMA);
    expect(await (await startLab({ stateFile })).sql(HOLD_A_WHILE)).toMatch("non-deterministic use");
  });
});

test("full-text indexes that have no content, or lag theirs, come through a snapshot, a digest and a restart", async () => {
  const bench = await startLab();
  const tables = ["fts4", "fts5"].flatMap((module) => [
    `CREATE VIRTUAL TABLE bare_${module} USING ${module}(text, content='')`,
    `CREATE VIRTUAL TABLE late_${module} USING ${module}(text, content='note')`,
    `CREATE VIRTUAL TABLE lost_${module} USING ${module}(text, content='gone')`,
    ...["bare", "late", "lost"].map((name) => `INSERT INTO ${name}_${module} (rowid, text) VALUES (7, 'green tea')`),
  ]);
  expect(await bench.migrate(`${tables.join(";")}; INSERT INTO note (text) VALUES ('not indexed')`)).toBe("");
  const snapshot = join(scratchFolder(), "snapshot.db");
  await bench.execution.snapshot(snapshot);
  await checkStateFile(snapshot);
  const [restored, restarted] = [await startLab({ stateFile: snapshot }), await bench.restart()];
  expect(await restored.digest()).toBe(await restarted.digest());
  for (const table of ["bare_fts4", "late_fts4", "bare_fts5", "late_fts5"]) {
    expect(await restored.rows(`SELECT rowid FROM ${table} WHERE ${table} MATCH 'tea'`)).toEqual([[7]]);
  }
});

test("a full-text table that is gone by the time of the commit does not fail it", async () => {
  const first = await startLab();
  const words = (name) => `CREATE VIRTUAL TABLE ${name} USING fts4(body); INSERT INTO ${name} VALUES ('a')`;
  await first.migrate(words("old"));
  await first.sql("INSERT INTO old VALUES ('b')");
  const bench = await first.restart();
  expect(await bench.sql("INSERT INTO old (old) VALUES ('optimize'); ALTER TABLE note ADD x; DROP TABLE old")).toBe("");
  const fill =
    "INSERT INTO big (big) VALUES ('automerge=2'); INSERT INTO big SELECT hex(randomblob(9000)) FROM json_each('[1,2,3,4,5,6]')";
  expect(await bench.migrate(`${words("big")}; ${fill}; SAVEPOINT flushes; nonsense`)).toMatch("syntax error");
});

describe("a table rebuild", () => {
  const shop = (action = "ON DELETE CASCADE") => `
    CREATE TABLE users (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT);
    CREATE TABLE posts (id INTEGER PRIMARY KEY, author INTEGER REFERENCES users (id) ${action});
    CREATE TABLE likes (post INTEGER REFERENCES posts ON DELETE CASCADE);
    INSERT INTO users VALUES (1, 'ann'), (2, 'bob'); INSERT INTO posts VALUES (10, 1), (20, 2); INSERT INTO likes VALUES (10)`;
  const rebuild = (table, columns, filter = "") =>
    [
      `CREATE TABLE \`__new_${table}\` (\n\t${columns}\n);\n`,
      `INSERT INTO \`__new_${table}\` SELECT * FROM \`${table}\` ${filter};`,
      `DROP TABLE \`${table}\`;`,
      `ALTER TABLE \`__new_${table}\` RENAME TO \`${table}\`;`,
    ].join("--> statement-breakpoint\n");
  const users = (filter) =>
    rebuild("users", "`id` integer PRIMARY KEY AUTOINCREMENT NOT NULL, `name` text NOT NULL", filter);
  const keysOff = (sql) =>
    `PRAGMA foreign_keys=OFF;--> statement-breakpoint\n${sql}--> statement-breakpoint\nPRAGMA foreign_keys=ON;`;
  const POSTS = rebuild("posts", "id integer PRIMARY KEY, author integer NOT NULL REFERENCES users ON DELETE cascade");
  const COUNTS = "SELECT (SELECT count(*) FROM users), (SELECT count(author) FROM posts), (SELECT count(*) FROM likes)";

  test.each([false, true])("as drizzle-kit writes it keeps the children, isolated: %s", async (isolated) => {
    const migration = `${keysOff(users())}--> statement-breakpoint\n${POSTS}`;
    await loadService(labWith(shop(), migration));
    const bench = await startLab({ isolated });
    expect(await bench.migrate(`${shop()}; CREATE TABLE even (x CHECK (twice(x) > 0))`)).toBe("");
    const before = bench.append(bench.exec("INSERT INTO likes VALUES (20)"));
    bench.append(bench.migration(migration));
    bench.execution.send([{ type: "stable", position: before }]);
    expect((await bench.outcome(before + 1)).details).toBe("");

    // An urgent request overtakes the migration, which is not stable yet, and must find the keys on.
    bench.insert(before + 1, bench.exec("DELETE FROM users WHERE id = 1"));
    bench.execution.send([{ type: "stable", position: before + 1 }]);
    await bench.commit();
    expect((await bench.outcome(before + 2)).details).toBe("");
    expect(await bench.rows(COUNTS)).toEqual([[1, 1, 1]]);
    expect(await bench.sql("INSERT INTO users VALUES (3, NULL)")).toMatch("NOT NULL");
    expect(await bench.sql("INSERT INTO posts VALUES (30, 3)")).toMatch("FOREIGN KEY");
  });

  test("that leaves an orphan is refused, and the keys are on again", async () => {
    const bench = await startLab();
    await bench.migrate(shop());
    expect(await bench.migrate(keysOff(users("WHERE id = 1")))).toMatch(
      "a row of posts refers to a missing row of users",
    );
    expect(await bench.rows(COUNTS)).toEqual([[2, 2, 1]]);
    expect(await bench.sql("INSERT INTO posts VALUES (30, 3)")).toMatch("FOREIGN KEY");
  });

  test.each([
    ["ON DELETE CASCADE", users()],
    ["ON DELETE SET NULL", users()],
    ["ON DELETE NO ACTION", users()],
    ["DEFERRABLE INITIALLY DEFERRED", users()],
    ["ON DELETE CASCADE", `PRAGMA defer_foreign_keys = ON; ${users()}`],
    ["ON DELETE CASCADE", `${users()} ${POSTS}`],
    ["ON DELETE CASCADE", "ALTER TABLE users RENAME TO old; CREATE TABLE users AS SELECT * FROM old; DROP TABLE old"],
    ["ON DELETE CASCADE", "DROP TABLE users; DROP TABLE posts"],
  ])("without the pragma is refused with the fix: %s, %#", async (action, migration) => {
    const bench = await startLab();
    await bench.migrate(shop(action));
    expect(await bench.migrate(migration)).toMatch("start the migration with PRAGMA foreign_keys = OFF");
    expect(await bench.sql(migration)).toMatch(/foreign key/i);
    expect(await bench.rows(COUNTS)).toEqual([[2, 2, 1]]);
  });

  test.each([
    ["ON DELETE CASCADE", `DELETE FROM posts; ${users()}`],
    ["ON DELETE CASCADE", "DROP TABLE users; DROP TABLE likes; DROP TABLE posts"],
    ["", `PRAGMA defer_foreign_keys = on; ${users()} PRAGMA defer_foreign_keys = off`],
    ["", `PRAGMA defer_foreign_keys=ON; PRAGMA foreign_keys(0); BEGIN; ${users()} PRAGMA foreign_key_check; COMMIT`],
  ])("that loses nothing unasked is accepted: %s, %#", async (action, migration) => {
    const bench = await startLab();
    await bench.migrate(shop(action));
    expect(await bench.migrate(migration)).toBe("");
    expect(await bench.sql("INSERT INTO child VALUES (404)")).toMatch("FOREIGN KEY");
  });

  test("that the first release ordered replays as it did, and does not stop a start", async () => {
    const warnings = watchWarnings();
    await loadService(labWith(shop(), users()));
    expect(warnings()).toMatch("DROP TABLE users would delete or change rows of posts");
    const bench = await startLab();
    await bench.migrate(shop());
    expect(await bench.migrate(keysOff(users()), { released: true })).toMatch("PRAGMA foreign_keys is not allowed");
    expect(await bench.migrate(`${users()} SELECT * FROM 'dbstat'`, { released: true })).toBe("");
    expect(await bench.rows(COUNTS)).toEqual([[2, 0, 0]]);
  });

  test("defer_foreign_keys lasts to the end of its request or transaction", async () => {
    const bench = await startLab();
    await bench.migrate(shop());
    const childFirst = (id) => `INSERT INTO posts VALUES (${id}, ${id}); INSERT INTO users VALUES (${id}, 'cy')`;
    expect(await bench.sql(`PRAGMA defer_foreign_keys = ON; ${childFirst(3)}`)).toBe("");
    expect(await bench.sql(childFirst(4))).toMatch("FOREIGN KEY");
    expect(await bench.sql(`BEGIN; PRAGMA defer_foreign_keys = ON; COMMIT; ${childFirst(4)}`)).toMatch("FOREIGN KEY");
    expect(await bench.sql("PRAGMA defer_foreign_keys = ON; INSERT INTO posts VALUES (5, 5)")).toMatch("FOREIGN KEY");
    expect(await bench.rows(COUNTS)).toEqual([[3, 3, 1]]);
  });
});

describe("a rowid near 2^63", () => {
  const MAX = "9223372036854775807";
  const REFUSED = /^the rowids of t must stay below 9223372032559808512$/;

  test.each([
    "TABLE t (id INTEGER PRIMARY KEY, x)",
    "TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, x)",
    "TABLE t (x)",
    "VIRTUAL TABLE t USING fts4(x)",
    "VIRTUAL TABLE t USING fts5(x)",
  ])("fails its request and no other: %s", async (table) => {
    const bench = await startLab();
    await bench.migrate(`CREATE ${table}; CREATE VIEW door AS SELECT 1 AS id;
      CREATE TRIGGER enter INSTEAD OF INSERT ON door BEGIN INSERT INTO t (rowid, x) VALUES (new.id, 0); END`);
    await bench.run(bench.exec("INSERT INTO t (x) VALUES (1)"));
    const id = table.includes("fts4") ? "docid" : "rowid";
    for (const sql of [
      `INSERT INTO t (rowid, x) VALUES (${MAX} - 1, 0)`,
      `INSERT OR IGNORE INTO main.t (rowid, x) VALUES (${MAX}, 0), (NULL, 0) RETURNING rowid`,
      `UPDATE t SET ${id} = ${MAX}`,
      `INSERT INTO door VALUES (${MAX})`,
    ]) {
      expect((await bench.run(bench.exec(sql))).details, sql).toMatch(REFUSED);
    }
    const caught = await bench.run(
      bench.script(({ db }) => {
        try {
          return [...db.prepare("INSERT INTO t (rowid, x) VALUES (?, 0) RETURNING 1").iterate(2n ** 63n - 1n)];
        } catch {}
      }),
    );
    expect(caught.details).toMatch("the rowids of t must stay below");
    expect(await bench.migrate(`INSERT INTO t (rowid, x) VALUES (${MAX}, 0)`)).toMatch("the rowids of t");
    expect(await bench.sql("INSERT INTO t (x) VALUES (2); INSERT INTO t (rowid, x) VALUES (9e18, 3)")).toBe("");
    expect(await bench.rows("SELECT rowid FROM t")).toEqual([[1], [2], [9e18]]);
  });

  test.each(["", "AUTOINCREMENT"])("that is stored already stops only inserts there: %s", async (kind) => {
    const bench = await startLab();
    const table = `CREATE TABLE t (id INTEGER PRIMARY KEY ${kind}, x); INSERT INTO t VALUES (${MAX}, 1)`;
    expect(await bench.migrate(table, { released: true })).toBe("");
    expect(await bench.sql("INSERT INTO t (x) VALUES (2)")).toMatch(REFUSED);
    expect(await bench.sql("UPDATE t SET x = 2 WHERE id > 0")).toBe("");
    expect(await bench.sql(`UPDATE t SET id = 1; ${kind && "UPDATE sqlite_sequence SET seq = 1"}`)).toBe("");
    expect(await bench.sql("INSERT INTO t (x) VALUES (3)")).toBe("");
  });

  test("is refused in a row that is skipped, which AUTOINCREMENT counts too, and in a migration", async () => {
    const bench = await startLab();
    await bench.sql("CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, x NOT NULL)");
    for (const rows of [`(${MAX}, NULL)`, `(${MAX}, NULL), (NULL, 1)`, `(${MAX}, 1), (NULL, 1)`]) {
      expect(await bench.sql(`INSERT OR IGNORE INTO t VALUES ${rows}`)).toMatch(REFUSED);
      expect(await bench.migrate(`BEGIN; INSERT OR IGNORE INTO t VALUES ${rows}`)).toMatch("the rowids of t");
    }
    expect(await bench.rows("INSERT INTO t (x) VALUES (1) RETURNING id")).toEqual([[1]]);
  });

  test("is still refused after the table's removal was undone", async () => {
    const bench = await startLab();
    await bench.sql("CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT)");
    await bench.run(
      bench.exec("DROP TABLE t; CREATE TABLE t (id PRIMARY KEY) WITHOUT ROWID; INSERT INTO t VALUES (1)"),
    );
    bench.rewrite(bench.history.length, []);
    expect(await bench.sql(`INSERT INTO t VALUES (${MAX}), (NULL)`)).toMatch(REFUSED);
  });
});

test("a schema may use the service's own functions, and outlives a change in one", async () => {
  let fold = (text) => text.toLowerCase();
  const source = {
    ...labWith(
      `CREATE TABLE word (text CHECK (fold(text) <> ''), folded AS (fold(text)) STORED, size AS (length(fold(text))) NOT NULL);
       CREATE UNIQUE INDEX by_fold ON word (fold(text)) WHERE fold(text) <> 'any';
       CREATE VIEW folded AS SELECT fold(text) AS text FROM word;
       CREATE TRIGGER noted AFTER INSERT ON word BEGIN INSERT INTO note (text) VALUES (fold(new.text)); END;
       INSERT INTO word VALUES ('École')`,
      "ALTER TABLE word RENAME folded TO plain",
    ),
    services({ db }) {
      db.prepare("INSERT INTO word VALUES (?)");
      db.function("fold", { deterministic: true }, (text) => fold(text));
      return lab.services({ db });
    },
  };
  const bench = await (await startLab({ source })).restart();
  expect(await bench.sql("INSERT INTO word VALUES ('ÉCOLE')")).toMatch("UNIQUE");
  expect(await bench.rows("SELECT plain, size FROM word JOIN folded ON plain = folded.text")).toEqual([["école", 5]]);
  await bench.sql("INSERT INTO word VALUES ('any')");
  fold = (text) => text.toUpperCase();
  expect(await bench.sql("DELETE FROM word WHERE rowid = 2")).toMatch("a function in by_fold has changed");
  expect(await bench.migrate("REINDEX by_fold")).toBe("");
  expect(await bench.sql("DELETE FROM word WHERE rowid = 2")).toBe("");
  await expect(loadService(labWith("CREATE INDEX bad ON note (missing(text))"))).rejects.toThrow("no such function");
});
