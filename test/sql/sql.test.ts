import { execFileSync } from "node:child_process";
import { status } from "@grpc/grpc-js";
import { expect, test } from "vitest";
import { call, eropsar, serviceClient, startCluster } from "../support/cluster.js";
import { sharedCluster } from "../support/shared-cluster.js";
import { until } from "../support/wait.js";

const Sql = serviceClient("proto/sql.proto", "eropsar.v1.Sql");
const ENDLESS = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
const cluster = await sharedCluster({ sql: { readers: ["analyst", "boss"], writers: ["app"] } });
const [a, b] = ["a", "b"].map((id) => cluster.plainClient(id, Sql));

const query = (sql, fields = {}, options = {}) =>
  call(b, "Query", { sql, ...fields }, { clientId: "analyst", ...options });
const execute = (...statements) =>
  call(a, "Execute", { statements: statements.map((s) => (s.sql ? s : { sql: s })) }, { clientId: "app" });
const cells = ({ rows }) => rows.map(({ values }) => values.map((value) => value[value.kind] ?? null));

/** The replica's child processes that are not waiting for work. */
function busyChildrenOf(pid) {
  return processes().filter(([, parent, state]) => parent === String(pid) && state.startsWith("R"));
}

function processes() {
  const lines = execFileSync("ps", ["-A", "-o", "pid=,ppid=,stat="], { encoding: "utf8" }).trim().split("\n");
  return lines.map((line) => line.trim().split(/\s+/));
}

test("values of every kind go in at one replica and come out unchanged at another", async () => {
  const values = [{ integer: "-9223372036854775808" }, { integer: "0" }, { real: 1 }, { text: "'); DROP --\0é" }];
  const parameters = [...values, { text: "" }, { blob: Buffer.from([0, 255]) }, {}];
  const insert = { sql: `INSERT INTO anything VALUES ${parameters.map(() => "(?)")}`, parameters };
  const { results } = await execute("CREATE TABLE anything (value)", insert);
  expect(results.map(({ changes }) => changes)).toEqual(["0", "7"]);
  const found = await query("SELECT value FROM anything WHERE rowid > :after", { named: { after: { integer: "0" } } });
  expect(found.columns).toEqual(["value"]);
  expect(found.rows.map(({ values: [{ kind, ...value }] }) => value)).toEqual(parameters);
});

test("the statements of one Execute take effect together or not at all, with the same random values everywhere", async () => {
  const insert = "INSERT INTO line (text) VALUES (hex(randomblob(8)) || datetime()) RETURNING number";
  await expect(execute(insert, "INSERT INTO line (text) VALUES (NULL)")).rejects.toMatchObject({
    code: status.FAILED_PRECONDITION,
    details: "statement 2: NOT NULL constraint failed: line.text",
  });
  expect(cells((await execute(insert)).results[0])).toEqual([["1"]]);
  expect((await cluster.verify()).equal).toBe(true);
});

test("only listed clients may call, and a reader cannot write", async () => {
  const denied = { code: status.PERMISSION_DENIED };
  await expect(query("SELECT 1", {}, { clientId: "stranger" })).rejects.toMatchObject(denied);
  await expect(query("SELECT 1", {}, { clientId: undefined })).rejects.toMatchObject(denied);
  const statements = [{ sql: "DELETE FROM line" }];
  await expect(call(a, "Execute", { statements }, { clientId: "analyst" })).rejects.toMatchObject(denied);
  const submitted = { clientId: "analyst", requestId: "1", headers: { "eropsar-submit": "true" } };
  await expect(call(a, "Execute", { statements }, submitted)).rejects.toMatchObject(denied);
  await expect(query("DELETE FROM line RETURNING *")).rejects.toThrow("use Execute");
  expect(cells(await query("SELECT count(*) FROM line"))).toEqual([["1"]]);
});

test.each([
  ["SELEC 1", "syntax error"],
  ["SELECT ?", "Too few parameter values"],
  ["SELECT 1; SELECT 2", "more than one statement"],
  ["SELECT * FROM _eropsar_priorities", "belong to eropsar"],
  ["ATTACH 'other.db' AS other", "ATTACH is not allowed"],
  ["SELECT zeroblob(5000000)", "add a LIMIT"],
])("both methods refuse %s", async (sql, cause) => {
  await expect(query(sql)).rejects.toThrow(cause);
  await expect(execute(sql)).rejects.toThrow(cause);
});

test.each([
  ["COMMIT", "does not take COMMIT"],
  [ENDLESS, "a recursive statement"],
  ["INSERT INTO anything SELECT a.text FROM line a, line b", "for each row of SCAN"],
  ["UPDATE line SET text = (SELECT max(value) FROM anything WHERE value < text)", "for each row of SCAN line"],
  ["CREATE TRIGGER t AFTER INSERT ON line BEGIN SELECT 1; END", "belongs in a migration"],
  ["DROP TABLE line", "the service could not run on that schema"],
  ["ALTER TABLE line RENAME text TO words", "the service could not run on that schema"],
])("Execute refuses %s, and the service goes on", async (sql, cause) => {
  await expect(execute(sql)).rejects.toThrow(cause);
  expect((await call(cluster.plainClient("a"), "Append", { text: "still here" })).count).toBeGreaterThan(1);
});

test("Execute takes indexed joins, and subqueries that run once", async () => {
  const { results } = await execute(
    "SELECT count(*) FROM anything JOIN line ON number = value",
    "DELETE FROM line WHERE text IN (SELECT value FROM anything) AND length(text) > (SELECT sum(1) FROM anything) * 9",
    "SELECT value FROM anything UNION SELECT text FROM line",
  );
  expect(results).toHaveLength(3);
});

test("an endless query gives way to an urgent one, and is stopped at its deadline and with its replica", async () => {
  await cluster.setPriorities({ boss: 1 });
  const { pid } = cluster.processes.get("b").child;
  await expect(query(ENDLESS, {}, { timeoutMs: 500 })).rejects.toMatchObject({ code: status.DEADLINE_EXCEEDED });
  await until("nothing runs", () => busyChildrenOf(pid).length === 0);

  let ended = 0;
  const endless = [1, 2, 3].map(() => query(ENDLESS).catch(() => ended++));
  await until("both processes are busy", () => busyChildrenOf(pid).length === 2);
  const urgent = await query("SELECT 42", {}, { clientId: "boss" });
  expect([cells(urgent), urgent.trailers["eropsar-priority"], ended]).toEqual([[["42"]], "1", 0]);

  const orphans = (await until("they run again", () => busyChildrenOf(pid).length === 2 && busyChildrenOf(pid))).map(
    ([child]) => child,
  );
  await cluster.kill("b");
  await Promise.all(endless);
  await until("they have ended", () => !processes().some(([id, , state]) => orphans.includes(id) && state[0] !== "Z"));
});

test("eropsar sql runs scripts and queries, and explains its failures", async () => {
  const script = "CREATE TABLE pet (name, age); INSERT INTO pet VALUES (?, ?), (?, ?), (?, ?)";
  const made = await cluster.run("sql", script, "007", "3", "'5'", "-1.5", "null", "9007199254740993");
  expect(made).toMatchObject({ code: 0, stdout: "0 rows changed\n3 rows changed\n" });
  const [json, wrong, usage] = await Promise.all([
    cluster.run("sql", "SELECT * FROM pet", "--json"),
    cluster.run("sql", "SELECT * FROM pets"),
    cluster.run("sql", "SELECT ?"),
  ]);
  expect(JSON.parse(json.stdout).results[0].rows).toEqual([
    ["007", 3],
    ["5", -1.5],
    [null, "9007199254740993"],
  ]);
  expect(wrong).toMatchObject({ code: 1, stderr: expect.stringContaining("no such table: pets") });
  expect(usage.code).toBe(2);
});

test("eropsar sql loads a dump of the sqlite3 shell, or says how to", async () => {
  const pipe = (input) => eropsar(["sql", "-", "--config", cluster.configFile], { input });
  const dump = `PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE kid(id integer primary key autoincrement, mother references mother(id), note text);
INSERT INTO kid VALUES(5,1,replace('é;\\n','\\n',char(10)));
CREATE TABLE mother(id integer primary key);
INSERT INTO mother VALUES(1);
ANALYZE sqlite_schema;
INSERT INTO sqlite_stat1 VALUES('kid','by_mother','1 1');
DELETE FROM sqlite_sequence;
INSERT INTO sqlite_sequence VALUES('kid',9);
CREATE INDEX by_mother on kid(mother);
COMMIT;
`;
  const virtual = "PRAGMA writable_schema=ON;\nINSERT INTO sqlite_schema(type,name)VALUES('table','f');\nCOMMIT;";
  const refusals = [
    [dump.replace("COMMIT;", ""), "cut short"],
    [dump.replace("COMMIT;", virtual), "initialState"],
    [dump.replace("é", "x".repeat(5_000_000)), "initialState"],
    [Buffer.from(dump, "latin1"), "line 4 of the script is not UTF-8"],
    [dump.replace("VALUES(1)", "VALUES(1,2)"), "line 6: table mother has 1 columns"],
    [dump.replace("VALUES(1)", "VALUES(2)"), "FOREIGN KEY"],
  ];
  for (const [input, cause] of refusals) {
    expect(await pipe(input)).toMatchObject({ code: 1, stderr: expect.stringContaining(cause) });
  }

  await pipe("BEGIN; CREATE TABLE own (id INTEGER PRIMARY KEY AUTOINCREMENT); INSERT INTO own VALUES (70); COMMIT");
  expect(await pipe(Buffer.from(`\uFEFF${dump}`, "utf16le"))).toMatchObject({ code: 0, stdout: "2 rows changed\n" });
  const { results } = await execute("SELECT * FROM kid", "SELECT * FROM sqlite_sequence ORDER BY name");
  expect(results.flatMap(cells)).toEqual([
    ["5", "1", "é;\n"],
    ["kid", "9"],
    ["own", "70"],
  ]);
});

test("SQL is off unless it is configured", async () => {
  const plain = await startCluster({ size: 1 });
  const asked = call(plain.plainClient("a", Sql), "Query", { sql: "SELECT 1" });
  await expect(asked).rejects.toMatchObject({ code: status.UNIMPLEMENTED });
  expect(await plain.run("sql", "SELECT 1")).toMatchObject({ code: 1, stderr: expect.stringContaining("SQL is off") });
});
