import { existsSync, renameSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { Command } from "commander";
import { expect, test, vi } from "vitest";
import { register as addCompact } from "../../src/cli/commands/compact.js";
import { register as addRecover } from "../../src/cli/commands/recover.js";
import { Schedule } from "../../src/scheduling/schedule.js";
import { addOwnTables } from "../../src/state/state-file.js";
import { DataDirectory } from "../../src/storage/data-directory.js";
import { SqliteLog } from "../../src/storage/sqlite-log.js";
import { RULES } from "../scheduling/desk.js";
import { testCluster } from "../support/cluster.js";
import { here, MiB, overwrite, smashPageWith } from "./support.js";

const NUMBERS = "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 300) SELECT";
const SERVICE = `export default {
  proto: ${JSON.stringify(here("../support/ledger.proto"))},
  services({ db }) {
    db.function("shout", { deterministic: true }, (text) => text.toUpperCase());
    return { "test.Ledger": { List() {} } };
  },
};`;

/** The files of a replica whose state `fill` has made, and the commands on them, run in this process. */
async function stoppedReplica(fill = () => {}) {
  const cluster = await testCluster({ size: 1, service: "./service.mjs" });
  writeFileSync(join(cluster.folder, "service.mjs"), SERVICE);
  const directory = new DataDirectory(cluster.dataOf("a"), "test", "a");
  directory.close();
  const open = () =>
    new Database(directory.stateFile).function("shout", { deterministic: true }, (t) => t.toUpperCase());
  const db = open();
  db.pragma("journal_mode = WAL");
  addOwnTables(db, "");
  fill(db);
  db.close();
  return {
    ...directory,
    self: cluster.replica("a"),
    all(sql) {
      const db = open();
      const rows = db.prepare(sql).raw().all();
      db.close();
      return rows;
    },
    async run(...args) {
      const said = vi.spyOn(console, "log").mockImplementation(() => {});
      const program = new Command();
      for (const add of [addCompact, addRecover]) add(program);
      await program.parseAsync([...args, "--id", "a", "--config", cluster.configFile], { from: "user" });
      return said.mock.calls.join("\n");
    },
  };
}

test.each(["state.db", "state.db.damaged"])(
  "recover mends the indexes in %s that disagree with their table, or drops them",
  async (name) => {
    const replica = await stoppedReplica((db) => {
      db.function("datetime", { deterministic: true }, (_now) => "2000");
      db.function("shout", { deterministic: true }, (text) => text);
      db.exec(`CREATE TABLE hold (until TEXT, who TEXT UNIQUE);
        CREATE INDEX lapsed ON hold (until) WHERE until < datetime('now');
        CREATE INDEX loud ON hold (shout(who));
        INSERT INTO hold (rowid, until, who) VALUES (7, '2001', 'ann'), (9, '9999', 'bob')`);
    });
    renameSync(replica.stateFile, join(replica.path, name));
    await expect(replica.run("recover")).rejects.toThrow("nothing was changed");
    expect(existsSync(replica.stateFile)).toBe(name === "state.db");

    const said = await replica.run("recover", "--force");
    expect(said).toMatch(/index lapsed of hold cannot be built, and is dropped \(non-deterministic/);
    expect(said).toContain("index loud of hold is built anew");
    expect(replica.all("PRAGMA integrity_check")).toEqual([["ok"]]);
    expect(replica.all("SELECT rowid, who FROM hold INDEXED BY loud WHERE shout(who) > ''").flat()).toEqual([
      7,
      "ann",
      9,
      "bob",
    ]);
    expect(existsSync(`${replica.stateFile}.damaged`)).toBe(true);
  },
);

test("recover keeps every row that is not on a damaged page, in every kind of table", async () => {
  const replica = await stoppedReplica((db) =>
    db.exec(`CREATE TABLE "a ""b" (id INTEGER PRIMARY KEY AUTOINCREMENT, text, pad, loud AS (shout(text)) STORED);
      CREATE TABLE child (parent REFERENCES "a ""b");
      CREATE TABLE keyed (text PRIMARY KEY, pad) WITHOUT ROWID;
      CREATE TABLE bare (text, pad);
      CREATE VIRTUAL TABLE words USING fts5(text);
      INSERT INTO "a ""b" (text, pad) ${NUMBERS} 'row ' || i || '.', zeroblob(2500) FROM n;
      INSERT INTO child ${NUMBERS} i FROM n;
      INSERT INTO keyed ${NUMBERS} format('key %03d.', i), zeroblob(900) FROM n;
      INSERT INTO words (rowid, text) ${NUMBERS} i, 'word w' || i || '.' || format('%2500s', '') FROM n;
      CREATE TRIGGER once AFTER INSERT ON "A ""B" BEGIN DELETE FROM child; END;
      INSERT INTO bare (rowid, text, pad) ${NUMBERS} i * 1000, 'bare ' || i || '.', zeroblob(2500) FROM n`),
  );
  const lost = [1, 100, 101, 200, 300];
  for (const text of [...lost.map((row) => `row ${row}.`), "key 152.", "word w7.", "bare 20."]) {
    smashPageWith(replica.stateFile, text);
  }
  truncateSync(replica.stateFile, statSync(replica.stateFile).size - 4096);

  const said = await replica.run("recover", "--force");
  expect(said).toMatch(/a "b is damaged; only 295 .*some rows of child refer to rows that are lost/s);
  const kept = Array.from({ length: 300 }, (_, index) => index + 1).filter((row) => !lost.includes(row));
  expect(replica.all(`SELECT id, loud FROM "a ""b"`)).toEqual(kept.map((row) => [row, `ROW ${row}.`]));
  const counts = ["child", "bare WHERE text = 'bare ' || (rowid / 1000) || '.'", "words('word')", "keyed"];
  const [[children, bare, words, keyed]] = replica.all(
    `SELECT ${counts.map((each) => `(SELECT count(*) FROM ${each})`)}`,
  );
  expect([children, bare, words, keyed > 290 && keyed < 300]).toEqual([300, 298, 299, true]);
  expect(
    replica.all("SELECT seq, (SELECT count(*) FROM sqlite_schema WHERE name = 'once') FROM sqlite_sequence"),
  ).toEqual([[300, 1]]);
  expect(replica.all("PRAGMA integrity_check")).toEqual([["ok"]]);
});

/** A log in which each decision admits one call, with these timeouts, ten minutes ago. `geps` are theirs. */
function writeLog({ logFile, self }, timeouts, geps) {
  const log = new SqliteLog(logFile, () => {});
  const request = {
    type: "request",
    priority: 5,
    rank: 0,
    clientId: "",
    promoteAfterMs: 0,
    promoteAfterDisplacements: 0,
  };
  timeouts.forEach((timeoutMs, index) => {
    const submissions = [{ ...request, timeoutMs, body: Buffer.from(`call ${index + 1}`) }];
    const order = { time: Date.now() - 600_000, clock: 0, seed: Buffer.alloc(16), rules: RULES };
    const founding = index === 0 ? { members: [self], lineage: "/old" } : undefined;
    const batches = [{ origin: "a", session: 0, first: index + 1, submissions }];
    log.write([
      { type: "decided", instance: index + 1, value: { first: { ...order, founding, batches }, second: geps[index] } },
    ]);
  });
  log.close();
}

/** The calls that a replica would run when it starts on this log. */
function callsIn(logFile) {
  const log = new SqliteLog(logFile, () => {});
  const schedule = new Schedule(log.checkpoint());
  const stable = log.read(schedule.instance + 1, log.load().decided).flatMap((each) => schedule.apply(each).stable);
  log.close();
  return [stable, schedule.history.unstable].map((entries) => entries.map(({ request }) => `${request.body}`));
}

test("recover removes the calls whose deadline passed while the group was down, unless they are stable", async () => {
  const replica = await stoppedReplica();
  writeLog(replica, [30_000, 30_000, 3_600_000], [0, 1, 1]);
  await replica.run("recover", "--force");
  expect(callsIn(replica.logFile)).toEqual([["call 1"], ["call 3"]]);
});

test.each(["log.db", "log.db.damaged"])("recover keeps the calls before the damage in %s", async (name) => {
  const replica = await stoppedReplica();
  writeLog(replica, [1, 1, 1, 1], [0, 1, 2, 3]);
  new Database(replica.logFile).exec("UPDATE instance SET checksum = 0 WHERE number = 4").close();
  renameSync(replica.logFile, join(replica.path, name));
  expect(await replica.run("recover", "--force")).toContain("the log is damaged (instance 4 fails its checksum)");
  expect(callsIn(replica.logFile)).toEqual([["call 1", "call 2"], []]);
  expect(existsSync(`${replica.logFile}.damaged`)).toBe(true);
});

test("recover goes on from the state alone when nothing of the log can be read", async () => {
  const replica = await stoppedReplica((db) => db.exec("UPDATE _eropsar_meta SET position = 4"));
  writeFileSync(replica.logFile, Buffer.alloc(8192, 0xff));
  expect(await replica.run("recover", "--force")).toMatch(/position 4.*the log is damaged/s);
  expect(callsIn(replica.logFile)).toEqual([[], []]);
});

test("compact gives space back, and changes no rowid, no order and no value that a service can see", async () => {
  const replica = await stoppedReplica((db) =>
    db.exec(`CREATE TABLE note (text, pad, loud AS (shout(text)) STORED CHECK (shout(text) <> ''));
      CREATE INDEX loud ON note (shout(text)) WHERE shout(text) > 'A';
      CREATE VIEW notes AS SELECT text FROM note;
      CREATE TABLE bare (text);
      CREATE TABLE counted (id INTEGER PRIMARY KEY AUTOINCREMENT);
      CREATE VIRTUAL TABLE words USING fts5(text);
      INSERT INTO note ${NUMBERS} 'note ' || i, zeroblob(10000) FROM n;
      INSERT INTO bare SELECT text FROM note;
      INSERT INTO words SELECT text FROM note;
      INSERT INTO counted SELECT rowid FROM note;
      DELETE FROM note WHERE rowid % 100 <> 7; DELETE FROM bare WHERE rowid % 100 <> 7; DELETE FROM counted`),
  );
  writeLog(replica, [1], [0]);
  const tables = ["note", "bare", "sqlite_sequence", "words('7')"];
  const queries = [
    "SELECT rowid, name, sql FROM sqlite_schema",
    ...tables.map((table) => `SELECT rowid, * FROM ${table}`),
  ];
  const before = queries.map(replica.all);
  expect(statSync(replica.stateFile).size).toBeGreaterThan(2 * MiB);
  await replica.run("compact");
  expect(statSync(replica.stateFile).size).toBeLessThan(MiB / 4);
  expect(queries.map(replica.all)).toEqual(before);
  expect(replica.all("PRAGMA integrity_check")).toEqual([["ok"]]);

  overwrite(replica.stateFile, statSync(replica.stateFile).size - 8192, Buffer.alloc(8192, 0xff));
  await expect(replica.run("compact")).rejects.toThrow(/is corrupt.*start the replica/);
});
