import { describe, expect, test } from "vitest";
import { startBench } from "../support/start-bench.js";

describe("a handler's SQL", () => {
  test.each([
    ["COMMIT", /no transaction is active/],
    ["END TRANSACTION", /no transaction is active/],
    ["/* ; */ rollback", /no transaction is active/],
    ["\uFEFFCOMMIT", /no transaction is active/],
    ["SELECT 1; COMMIT", /no transaction is active/],
    ["RELEASE run", /no such savepoint/],
    ["ROLLBACK TO run", /no such savepoint/],
    ["BEGIN; BEGIN", /within a transaction/],
    ["BEGIN; COMMIT; SELECT missing", /no such column/],
    ["INSERT OR ROLLBACK INTO note (text) VALUES ('before')", /UNIQUE/],
    ["UPDATE OR /**/ ROLLBACK note SET text = 'same'", /UNIQUE/],
    ["INSERT INTO strict VALUES (1), (1)", /UNIQUE/],
    ["INSERT INTO strict VALUES (-1)", /negative/],
    ["INSERT INTO child VALUES (404)", /FOREIGN KEY/],
    ["BEGIN; INSERT INTO child VALUES (404); COMMIT", /FOREIGN KEY/],
    ["PRAGMA foreign_keys = OFF", /PRAGMA foreign_keys is not allowed/],
    ["EXPLAIN PRAGMA main.query_only(1)", /PRAGMA query_only is not allowed/],
    ["PRAGMA defer_foreign_keys = ON; INSERT INTO child VALUES (404); PRAGMA defer_foreign_keys = OFF", /FOREIGN KEY/],
    ["ATTACH ':memory:' AS other", /ATTACH is not allowed/],
    ["VACUUM", /VACUUM is not allowed/],
    ["ANALYZE", /belongs in a migration/],
    ["CREATE TEMP TABLE t (x)", /temporary/],
    ['CREATE TABLE IF NOT EXISTS "temp".t (x)', /temporary/],
    ["DELETE FROM _eropsar_meta", /belong to eropsar/],
    ["DELETE FROM '_EROPSAR_replies'", /belong to eropsar/],
    ["SELECT * FROM [_eropsar_priorities]", /belong to eropsar/],
    ["SELECT * FROM dbstat", /one replica's file/],
    ["SELECT * FROM 'dbstat'", /one replica's file/],
    ["SELECT * FROM 'pragma_database_list'", /one replica's file/],
    ["SELECT * FROM note JOIN parent USING (id), (main.'DBSTAT')", /one replica's file/],
    ["SELECT * FROM (SELECT 1), ('pragma_page_count')", /one replica's file/],
    ["SELECT 1 IN 'pragma_page_count'", /one replica's file/],
    ["CREATE VIRTUAL TABLE pages USING 'dbstat'", /one replica's file/],
    ["CREATE VIRTUAL TABLE pages USING fts4(content='dbstat')", /one replica's file/],
    ["SELECT total_changes()", /not allowed/],
  ])("%s fails its own request and no other", async (sql, message) => {
    const bench = await startBench();
    const first = bench.append(bench.script(({ note }) => note("before")));
    const outcome = await bench.run(bench.script(`({ db, note }) => { note("own"); db.exec(${JSON.stringify(sql)}) }`));
    expect(outcome.code).not.toBe(0);
    expect(outcome.details).toMatch(message);
    expect(await bench.notes()).toEqual(["before"]);

    bench.rewrite(first, []);
    await bench.settle(bench.script(({ note }) => note("after")));
    expect(await bench.notes()).toEqual(["after"]);
  });

  test("keywords inside text are left alone", async () => {
    const bench = await startBench();
    await bench.value(({ db }) => db.exec("INSERT INTO note (text) VALUES ('INSERT OR ROLLBACK; COMMIT; it''s')") && 1);
    expect(await bench.notes()).toEqual(["INSERT OR ROLLBACK; COMMIT; it's"]);
  });

  test("the name of a refused table may be somebody's text", async () => {
    const bench = await startBench();
    await bench.value(({ db }) => {
      db.exec(`INSERT INTO note (at, text) VALUES (1, 'dbstat');
        SELECT 1, 'dbstat' FROM note, json_each(json_array(1, 'dbstat'))
        WHERE text IN ('dbstat', 'dbstat') AND at IS DISTINCT FROM 'dbstat' ORDER BY 1, 'dbstat'`);
    });
    expect(await bench.notes()).toEqual(["dbstat"]);
  });

  test("a deferred foreign key may be broken for a while", async () => {
    const bench = await startBench();
    const outcome = await bench.settle(
      bench.script(({ db }) => void db.exec("INSERT INTO child VALUES (1); INSERT INTO parent VALUES (1)")),
    );
    expect(outcome.code).toBe(0);
    expect((await bench.settle(bench.script(({ db }) => void db.exec("DELETE FROM parent")))).code).toBe(9);
  });

  test("transactions nest as they do in better-sqlite3, and are undone with the request", async () => {
    const bench = await startBench();
    const position = bench.history.length + 1;
    const seen = await bench.value(({ db, note }) => {
      const seen = [db.inTransaction];
      const failing = db.transaction(() => {
        note("inner");
        throw new Error("no");
      });
      db.transaction((text) => {
        note(text);
        seen.push(db.inTransaction);
        try {
          failing();
        } catch (error) {
          seen.push(error.message);
        }
      }).immediate("outer");
      db.exec("BEGIN; INSERT INTO note (text) VALUES ('undone'); ROLLBACK");
      db.exec("SAVEPOINT a; INSERT INTO note (text) VALUES ('x'); ROLLBACK TO a; INSERT INTO note (text) VALUES ('y')");
      return seen;
    });
    expect(seen).toEqual([false, true, "no"]);
    expect(await bench.notes()).toEqual(["outer", "y"]);
    bench.rewrite(position, []);
    expect(await bench.notes()).toEqual([]);
  });

  test("statements have better-sqlite3's modes, and an iterator left open harms nobody", async () => {
    const bench = await startBench();
    const value = await bench.value(({ db, note }) => {
      note("a");
      note("b");
      const select = () => db.prepare("SELECT id, text FROM note WHERE id >= ?");
      return [
        select().raw().all(2),
        select().pluck().bind(1).all(),
        select().expand().get(2),
        select().columns()[1].name,
        typeof select().safeIntegers().get(1).id,
        db.prepare("SELECT twice(21)").pluck().get(),
        db.pragma("table_info(parent)")[0].name,
        db.pragma("foreign_keys", { simple: true }),
        db.pragma("journal_mode = WAL"),
        select().iterate(1).next().value.text,
      ];
    });
    expect(value).toEqual([[[2, "b"]], [1, 2], { note: { id: 2, text: "b" } }, "text", "bigint", 42, "id", 1, [], "a"]);
    expect((await bench.settle(bench.script(({ note }) => note("c")))).code).toBe(0);
  });

  test("last_insert_rowid() and changes() start at 0 in every request", async () => {
    const bench = await startBench();
    const insertTwo = (key) =>
      `({ db }) => db.prepare("INSERT INTO note (text) VALUES ('${key}1'), ('${key}2')").run()`;
    await bench.value(insertTwo("a"));
    expect(await bench.value(({ db }) => db.prepare("UPDATE note SET at = 1").run())).toEqual({
      changes: 2,
      lastInsertRowid: 0,
    });
    expect(await bench.value(insertTwo("b"))).toEqual({ changes: 2, lastInsertRowid: 4 });
    const counters = await bench.value(({ db, note }) => {
      const read = () => db.prepare("SELECT last_insert_rowid(), changes()").raw().get();
      return [read(), note("c") && read()];
    });
    expect(counters).toEqual([
      [0, 0],
      [5, 1],
    ]);
  });

  test("the clock is the decision's, in defaults too, and the zone is UTC", async () => {
    const bench = await startBench();
    const row = await bench.value(({ db, note }) => {
      note("a");
      db.exec("CREATE INDEX by_day ON note (date(at))");
      const select = `SELECT at, date(), time('NOW'), datetime('now', 'localtime', '+1 day'), unixepoch('subsec'),
        typeof(unixepoch()), strftime('%Y %f'), current_date, timediff('now', '2024-02-29'), date(0, 'unixepoch'),
        date('nonsense'), date('now' || char(0) || 'and more') FROM note`;
      return db.prepare(select).raw().get();
    });
    expect(row).toEqual([
      "2024-02-29 23:30:15",
      "2024-02-29",
      "23:30:15",
      "2024-03-01 23:30:15",
      1709249415.25,
      "integer",
      "2024 15.250",
      "2024-02-29",
      "+0000-00-00 23:30:15.250",
      "1970-01-01",
      null,
      "2024-02-29",
    ]);
  });

  test('the text "now" cannot get into an index on a date', async () => {
    const bench = await startBench();
    await bench.value(({ db }) => void db.exec("CREATE INDEX by_day ON note (date(at))"));
    const stamp = bench.script(({ db }) => db.prepare("INSERT INTO note (at) VALUES (:at)").run({ at: "Now" }));
    expect((await bench.run(stamp)).details).toBe("non-deterministic use of date() in an index");
    await bench.value(({ db }) => db.prepare("INSERT INTO note (text, at) VALUES (?, datetime('now'))").run("now"));
    expect(await bench.notes()).toEqual(["now"]);
  });

  test("a rollback reaches exactly as far as it should after checkpoints were dropped", async () => {
    const bench = await startBench();
    const add = (count) => Array.from({ length: count }, () => bench.append(bench.script(({ note }) => note(null))));
    const stable = add(40).at(-1);
    bench.execution.send([{ type: "stable", position: stable }]);
    await bench.outcome(add(5).at(-1));
    bench.rewrite(stable + 3, []);
    expect(await bench.notes()).toHaveLength(42);
    bench.rewrite(stable + 1, []);
    expect(await bench.notes()).toHaveLength(40);
  });

  test("random values repeat in a re-run and differ between requests", async () => {
    const bench = await startBench();
    const draw = bench.script(({ db, call }) => [
      ...db.prepare("SELECT random(), random(), hex(randomblob(300))").raw().get(),
      call.context.random(),
      call.context.uuid(),
    ]);
    const position = bench.append(draw);
    const first = (await bench.outcome(position)).value;
    const other = (await bench.outcome(bench.insert(position, draw, 5))).value;
    expect((await bench.outcome(position + 1)).value).toEqual(first);
    expect(new Set([...first, ...other]).size).toBe(10);
    expect(first[4]).toMatch(/^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/);
  });
});
