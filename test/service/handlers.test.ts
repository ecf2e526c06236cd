import { join } from "node:path";
import Database from "better-sqlite3";
import { describe, expect, test } from "vitest";
import { loadService } from "../../dist/replica/featured-service.js";
import { importState } from "../../dist/state/initial-state.js";
import { migrateCall } from "../../dist/state/system-methods.js";
import { NO_SCHEMA } from "../support/executor-bench.js";
import { scratchFolder } from "../support/scratch.js";
import { LAB, MODES, startBench, TIME } from "../support/start-bench.js";

const texts = (headers) => headers.map(({ key, value }) => `${key}=${value.toString("latin1")}`);

describe.each(MODES)("handlers, $mode", ({ isolated }) => {
  test("statuses, headers and trailers pass through as grpc-js would send them", async () => {
    const bench = await startBench({ isolated });
    const echo = bench.script(({ call, callback }) => {
      call.sendMetadata(call.metadata);
      callback({ code: 5, details: "não há\n100%", message: "unused", metadata: call.metadata });
    }, "Callback");
    const pairs = ["a=1", "a=2", "raw-bin=\xff\0", "eropsar-outcome=not-run"];
    const metadata = pairs
      .map((pair) => pair.split("="))
      .map(([key, value]) => ({ key, value: Buffer.from(value, "latin1") }));
    const outcome = await bench.run({ ...echo, metadata });
    expect(outcome).toMatchObject({ code: 5, details: "não há\n100%" });
    expect(texts(outcome.headers)).toEqual(pairs);
    expect(texts(outcome.trailers)).toEqual(pairs.slice(0, 3));

    const context = bench.script(({ call: { context } }) => [
      context.now,
      context.clientId,
      context.requestId,
      context.priority,
    ]);
    expect((await bench.run({ ...context, requestId: "r1" })).value).toEqual([TIME, "ann", "r1", 5]);
  });

  test("every way to fail leaves no writes", async () => {
    const bench = await startBench({ isolated });
    for (const [method, body, code, details] of [
      ["Callback", "callback(new Error('told'))", 2, "told"],
      ["Callback", "throw new Error('private')", 2, "Unknown error"],
      ["Callback", "callback(null, {}); throw new Error('private')", 2, "Unknown error"],
      ["Callback", "setTimeout(() => { throw new Error('private') })", 2, "Unknown error"],
      ["Callback", "return sleep(1).then(() => { throw { code: 7, details: 'denied' } })", 7, "denied"],
      ["Callback", "callback(null, [])", 13, "Error serializing response"],
      ["Run", "throw null", 2, "Unknown Error"],
      ["Run", "throw { code: -1, message: 'odd' }", 2, "odd"],
      ["Run", "return 'x'.repeat(5_000_000)", 8, "the reply is larger"],
      ["Download", "call.write({}); call.emit('error', { code: 10, details: 'midway' })", 10, "midway"],
      ["Download", "for (;;) call.write({ json: '1'.repeat(100_000) })", 8, "the reply is larger"],
    ]) {
      const outcome = await bench.run(
        bench.script(`({ call, callback, note, sleep }) => { note("a"); ${body} }`, method),
      );
      expect([body, outcome.code, outcome.details]).toEqual([body, code, expect.stringContaining(details)]);
    }
    expect(await bench.notes()).toEqual([]);
  });

  test("a handler may answer inside a transaction, but not write once it has yielded", async () => {
    const bench = await startBench({ isolated });
    const answer = bench.script(({ db, note, callback, memory, sleep }) => {
      db.transaction(() => {
        callback(null, {});
        note("kept");
      })();
      memory.late = sleep(5)
        .then(() => note("late"))
        .catch((error) => error.message);
    }, "Callback");
    bench.append(answer, isolated ? 1 : 5);
    expect(await bench.value(({ memory }) => memory.late)).toBe(
      "/lab.Lab/Callback used the database after it had answered",
    );
    expect(await bench.notes()).toEqual(["kept"]);
  });

  test("streams are replicated whole", async () => {
    const bench = await startBench({ isolated });
    const upload = (...scripts) => bench.run(bench.call("Upload", ...scripts.map((script) => ({ script }))));
    expect((await upload("() => 1", "({ note }) => note('a').changes + 1")).value).toEqual([1, 2]);
    expect((await upload()).value).toEqual([]);
    for (const script of [
      "async ({ call, sleep }) => { call.write({ json: '1' }); await sleep(1); call.write({ json: '2' }); call.end() }",
      "async function* () { yield { json: '1' }; yield { json: '2' } }",
      "({ call, require }) => require('node:stream').Readable.from([{ json: '1' }, { json: '2' }]).pipe(call)",
    ]) {
      expect(await bench.run(bench.script(script, "Download"))).toMatchObject({
        code: 0,
        replies: [{ json: "1" }, { json: "2" }],
      });
    }
  });

  test("a full disk stops the replica although the handler catches the error", async () => {
    const bench = await startBench({ isolated });
    const position = bench.append(
      bench.script(({ db }) => {
        try {
          db.exec("INSERT INTO note (text) VALUES (fill_the_disk())");
        } catch {}
      }),
    );
    expect(await bench.reported("fault")).toMatchObject({
      message: expect.stringContaining("SQLITE_FULL"),
      corrupt: false,
    });
    expect(bench.replies.has(position)).toBe(false);
  });
});

test("a method that this code lacks is a fault, not a result", async () => {
  const bench = await startBench();
  bench.append({ ...bench.script("() => 1"), method: "/lab.Lab/Newer" });
  expect((await bench.reported("fault")).message).toMatch(/Newer.*upgrade/);
});

test("a local method reads committed state and cannot write", async () => {
  const bench = await startBench();
  await bench.settle(bench.script(({ note }) => note("committed")));
  await bench.value(({ note }) => note("speculative"));
  const here = (script) =>
    new Promise((resolve) =>
      bench.method("Here").local({ request: { script } }, (error, reply) => resolve(error ?? reply)),
    );
  expect(await here("({ db }) => db.prepare('SELECT text FROM note').pluck().all()")).toEqual({
    json: '["committed"]',
  });
  expect((await here("({ note }) => note('b')")).message).toBe("a local method must not write to the database");
});

describe("loading a module", () => {
  const proto = LAB.replace(".mjs", ".proto");
  const lab = (handlers) => () => ({ "lab.Lab": handlers });
  const services = lab({ Run() {} });

  test.each([
    [{ services }, /proto must be/],
    [{ proto }, /exactly one of/],
    [{ proto, services, migration: [] }, /unknown key "migration"/],
    [{ proto: "nowhere.proto", services }, /nowhere.proto does not exist/],
    [{ proto: LAB, services }, /cannot load/],
    [{ proto, services, migrations: ["CREATE TABLE t (x)", "CREAT"] }, /migrations\[1\] failed.*syntax/],
    [{ proto, services, migrations: ["PRAGMA synchronous = OFF"] }, /migrations\[0\].*not allowed/],
    [{ proto, services: ({ db }) => db.prepare("SELECT * FROM missing") }, /no such table: missing/],
    [{ proto, services: ({ db }) => db.exec("CREATE TABLE t (x)") }, /put that in a migration/],
    [{ proto, services: async () => ({}) }, /must not be async/],
    [{ proto, services: () => ({ Lab: {} }) }, /no service "Lab"; they have lab.Lab/],
    [{ proto, services: lab({ Rum() {} }) }, /no method "Rum"/],
    [{ proto, services, local: ["Run"] }, /local names "Run"/],
    [{ proto, processor: () => ({}) }, /dispatch, getState and setState/],
    ["nowhere.mjs", /nowhere.mjs: the file does not exist/],
  ])("names mistake %#", async (source, message) => {
    await expect(loadService(source)).rejects.toMatchObject({
      name: "UserError",
      message: expect.stringMatching(message),
    });
  });

  test("follows imports, and wants a bidirectional method to be local", async () => {
    const folder = scratchFolder({
      "parts/line.proto":
        'syntax = "proto3"; import "google/protobuf/timestamp.proto"; message Line { google.protobuf.Timestamp at = 1; }',
      "chat.proto":
        'syntax = "proto3"; import "parts/line.proto"; service Chat { rpc Talk(stream Line) returns (stream Line); }',
    });
    const module = { proto: new URL(`file://${folder}/chat.proto`), services: () => ({ Chat: { talk() {} } }) };
    await expect(loadService(module)).rejects.toThrow('add local: ["Chat/Talk"]');
    expect((await loadService({ ...module, local: ["Chat/Talk"] })).methods).toMatchObject([{ path: "/Chat/Talk" }]);
  });

  test("newer code runs before its migration, and prepares the new statement on first use", async () => {
    const migrations = ["CREATE TABLE old (x)", "CREATE TABLE newer (x); INSERT INTO newer VALUES ('7')"];
    const upgraded = ({ db }) => {
      const select = db.prepare("SELECT x FROM newer").pluck();
      return lab({ Run: () => ({ json: "1" }), Callback: () => ({ json: select.get() }) })();
    };
    const bench = await startBench({ source: { proto, migrations, services: upgraded }, migrate: false });
    await bench.settle(migrateCall({ index: 0, sql: migrations[0] }));
    expect(await bench.value("")).toBe(1);
    expect((await bench.run(bench.script("", "Callback"))).details).toBe("no such table: newer");
    await bench.commit();
    await bench.settle(migrateCall({ index: 1, sql: migrations[1] }));
    expect((await bench.run(bench.script("", "Callback"))).value).toBe(7);
  });

  test("an existing SQLite file becomes the first state, without its ROLLBACK clauses", async () => {
    const folder = scratchFolder();
    const [initialState, stateFile] = [join(folder, "old.db"), join(folder, "state.db")];
    const old = new Database(initialState);
    old.exec(
      "PRAGMA journal_mode = WAL; CREATE TABLE kept (x UNIQUE ON CONFLICT ROLLBACK); INSERT INTO kept VALUES (1)",
    );
    await loadService({ proto, services, migrations: ["ALTER TABLE kept ADD y"] }, { initialState });
    await importState(initialState, stateFile, NO_SCHEMA);
    old.close();

    const bench = await startBench({ stateFile });
    await bench.value(({ db }) => void db.exec("INSERT INTO kept VALUES (2)"));
    await expect(bench.value(({ db }) => db.exec("INSERT INTO kept VALUES (1)"))).rejects.toThrow(/UNIQUE/);
    expect(await bench.value(({ db }) => db.prepare("SELECT x FROM kept").pluck().all())).toEqual([1, 2]);
    await expect(importState(initialState, stateFile, NO_SCHEMA)).rejects.toThrow(/exists already/);
    await expect(importState(proto, join(folder, "other.db"), NO_SCHEMA)).rejects.toThrow(
      /cannot import.*not a database/,
    );
  });
});
