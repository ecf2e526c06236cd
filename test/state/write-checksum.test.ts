import Database from "better-sqlite3";
import { expect, test } from "vitest";
import { resultOf } from "../../src/scheduling/results.js";
import { withWrite } from "../../src/state/connections/write-checksum.js";

const NO_REPLY = Buffer.alloc(0);

/** What replicas compare after these statements, each of which better-sqlite3 must accept. */
function after(...statements) {
  const db = new Database(":memory:").exec("CREATE TABLE t (a, b); CREATE TABLE u (a, b)");
  let checksum = 0;
  for (const [sql, ...parameters] of statements) {
    db.prepare(sql).run(...parameters);
    checksum = withWrite(checksum, sql, parameters);
  }
  db.close();
  return resultOf(NO_REPLY, checksum);
}

const INSERT = "INSERT INTO t VALUES (?, ?)";

test("the same write has one checksum, however it is worded and whatever else its object holds", () => {
  const circular = { b: "x", a: 1, at: performance.now(), symbol: Symbol("s"), bare: Object.create(null) };
  Object.defineProperty(Object.assign(circular, { circular }), "trap", { enumerable: true, get: expect.unreachable });
  const ways = [
    [INSERT, [1, "x"]],
    [INSERT, 1n, ["x"]],
    ['insert /* 7 */ into main."T" (a, b)\nvalues (@a, $b) returning a', circular],
    ["INSERT OR ABORT INTO t VALUES (:A, :a)", { a: "x", A: 1 }],
  ];
  for (const way of ways) expect(after(way), way[0]).toBe(after([INSERT, 1, "x"]));
  const bytes = new Uint8Array([0, 1, 2]).subarray(1);
  expect(after([INSERT, bytes, Number.NaN])).toBe(after([INSERT, Buffer.of(1, 2), undefined]));
});

test("different writes have different checksums", () => {
  const long = "x".repeat(1000);
  const values = [null, 0, 1, 1.5, 2n ** 62n, 2n ** 62n + 1n, "", "1", "é", long, `${long}y`, NO_REPLY, Buffer.of(0)];
  const results = [
    after(),
    ...values.flatMap((value) => [after([INSERT, value, "z"]), after([INSERT, "z", value])]),
    after([INSERT, "ab", "c"]),
    after([INSERT, "a", "bc"]),
    after([INSERT, 1, 2], [INSERT, 3, 4]),
    after([INSERT, 3, 4], [INSERT, 1, 2]),
    after([INSERT, 1, 2]),
    after(["INSERT INTO u VALUES (?, ?)", 1, 2]),
    ...["'id'", "'ID'", "1", "2", "x'00'", "x'01'"].map((literal) => after([`UPDATE t SET a = ${literal}`])),
    ...[5, 6].map((value) => after(["UPDATE t SET a = ?1", { 1: value }])),
    ...["DELETE FROM t", "DELETE FROM u", "UPDATE t SET a = b", "DROP TABLE t", "DROP TABLE u"].map((sql) =>
      after([sql]),
    ),
  ];
  expect(new Set(results).size).toBe(results.length);
});

test("a result never changes, since the log keeps it and other releases must arrive at it", () => {
  const writes = withWrite(0, "INSERT INTO t VALUES (?, ?, ?, :d, 'e')", [1.5, "é", Buffer.of(1), { d: null }]);
  expect(resultOf(Buffer.from("reply"), writes)).toMatchInlineSnapshot(`4462421328028866`);
});
