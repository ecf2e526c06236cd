import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import Database from "better-sqlite3";
import { describe, expect, test } from "vitest";
import { StoreClient, StoreService } from "../../examples/drizzle-shop/src/generated/shop.js";
import { db as nestDatabase } from "../../src/nest/index.js";
import { loadService } from "../../src/replica/featured-service.js";
import { readMigrationFolder } from "../../src/service/migration-folder.js";
import { buildProject, sourceStamp, typeScriptProjectOf } from "../../src/service/project-build.js";
import { openForWriting } from "../../src/state/state-file.js";
import { scratchFolder } from "../support/scratch.js";

const services = () => ({ "store.Store": { checkout() {}, GetOrder() {} } });
const store = (keys) => loadService({ definitions: [StoreService], services, ...keys });

describe("definitions", () => {
  test("reads are listed by either name, and a sample may leave fields out", async () => {
    for (const name of ["store.Store/GetOrder", "store.Store/getOrder"]) {
      const [checkout, getOrder] = (await store({ reads: [name] })).methods;
      expect([checkout.readOnly, getOrder.readOnly]).toEqual([false, true]);
      const request = checkout.requestDeserialize(checkout.requestSerialize({ note: "soon" }));
      expect(request).toEqual({ lines: [], shippingCents: 0, note: "soon" });
    }
  });

  test("message classes, as grpc-tools has them, get samples through the .proto file", async () => {
    class Wrapped {
      constructor(readonly bytes) {}
    }
    const requestSerialize = (message) => {
      if (!(message instanceof Wrapped)) throw new Error("Expected argument of type store.OrderId");
      return new Uint8Array(message.bytes);
    };
    const getOrder = { ...StoreService.getOrder, requestSerialize, requestDeserialize: (data) => new Wrapped(data) };
    const keys = { definitions: [{ getOrder }], services: () => ({ "store.Store": { getOrder() {} } }) };
    const [alone] = (await store(keys)).methods;
    expect(alone.requestSerialize({})).toEqual(Buffer.alloc(0));
    expect(() => alone.requestSerialize({ id: 7 })).toThrow(/Expected argument/);
    const [described] = (await store({ ...keys, proto: "examples/drizzle-shop/shop.proto" })).methods;
    expect(described.requestDeserialize(described.requestSerialize({ id: 7 }))).toEqual(new Wrapped(Buffer.of(8, 7)));
  });

  test("a processor has every method", async () => {
    const processor = () => ({ dispatch() {}, getState: () => "", setState() {} });
    expect((await store({ services: undefined, processor })).methods).toHaveLength(3);
  });

  test.for([
    [{ definitions: undefined, proto: StoreService }, /generated code goes in definitions/],
    [{ definitions: undefined, proto: [StoreService] }, /generated code goes in definitions/],
    [{ definitions: StoreService }, /definitions must be a list/],
    [{ definitions: [StoreClient] }, /give its \.service/],
    [{ definitions: [{ fullName: "store.Store", methods: {} }] }, /definitions\[0\] .*outputServices=grpc-js/],
    [{ definitions: [StoreService, StoreService] }, /store.Store\/AddProduct twice/],
    [{ proto: "examples/nest-shop/shop.proto" }, /AddProduct, which proto lacks/],
    [{ reads: ["GetOrder"] }, /reads names "GetOrder", which has no handler/],
    [{ services: () => ({ Store: {} }) }, /the definitions have no service "Store"; they have store.Store/],
  ])("mistake %# is named", ([keys, message]) => expect(store(keys)).rejects.toThrow(message));
});

describe("a folder of migrations", () => {
  const namesIn = (files) => readMigrationFolder(scratchFolder(files)).migrationNames;
  const journal = (...tags) => ({ "meta/_journal.json": JSON.stringify({ entries: tags.map((tag) => ({ tag })) }) });

  test("each layout has its order", () => {
    const sql = "SELECT 1";
    expect(namesIn({ ...journal("b", "a"), "a.sql": sql, "b.sql": sql })).toEqual(["b.sql", "a.sql"]);
    expect(
      namesIn({
        "20240102_b/migration.sql": sql,
        "20240102_b/snapshot.json": "{}",
        "0_init/migration.sql": sql,
        "migration_lock.toml": "",
      }),
    ).toEqual(["0_init/migration.sql", "20240102_b/migration.sql"]);
    expect(namesIn({ "10_c.SQL": sql, "2_b.up.sql": sql, "2_b.down.sql": sql, "._1.sql": sql, "1.sql": "" })).toEqual([
      "1.sql",
      "2_b.up.sql",
      "10_c.SQL",
    ]);
  });

  test("breakpoints end statements, however the file was saved", async () => {
    const sql =
      "CREATE TABLE a (x);--> statement-breakpoint\nCREATE TABLE é (x)\n--> statement-breakpoint\nCREATE TABLE c (x)";
    for (const saved of [sql, `\uFEFF${sql.replaceAll("\n", "\r\n")}`, Buffer.from(`\uFEFF${sql}`, "utf16le")]) {
      const { migrations } = await store({ migrations: pathToFileURL(scratchFolder({ "1.sql": saved, "2.sql": "" })) });
      expect(migrations).toEqual([sql.replace("\n-->", "\n;-->"), ""]);
    }
  });

  test.for([
    [{}, /has no NAME.sql/],
    [{ "1_init/up.sql": "" }, /1_init\/migration.sql: there is no such file/],
    [{ ...journal("a", "b"), "a.sql": "" }, /b.sql: there is no such file/],
    [{ ...journal("a"), "a.sql": "", "b.sql": "" }, /b.sql is not in meta/],
    [{ "meta/_journal.json": "<<<<<<< HEAD" }, /is not a journal/],
    [{ "1.sql": "CREATE TABLE a (x);\n-- migrate:down\nDROP TABLE a;" }, /has a "down" section/],
    [{ "1.sql": "", "2_typo.sql": "CREATE TABEL a (x)" }, /the migration 2_typo.sql failed/],
  ])("mistake %# is named", ([files, message]) =>
    expect(store({ migrations: scratchFolder(files) })).rejects.toThrow(message),
  );

  test("a missing folder and Drizzle's migrate() are named", async () => {
    await expect(store({ migrations: "nowhere" })).rejects.toThrow(/there is no folder .*nowhere/);
    const [{ drizzle }, { migrate }] = [
      await import("drizzle-orm/better-sqlite3"),
      await import("drizzle-orm/better-sqlite3/migrator"),
    ];
    const migrating = ({ db }) => migrate(drizzle(db), { migrationsFolder: "examples/drizzle-shop/drizzle" });
    await expect(store({ services: migrating })).rejects.toThrow(/give the module migrations: "\.\/drizzle"/);
  });

  test("a state refuses a file that was put before an applied one, or removed, but not one that was renamed", () => {
    const folder = scratchFolder({ "1.sql": "SELECT 1", "3.sql": "SELECT 3" });
    const open = () =>
      openForWriting(join(folder, "state.db"), { ...readMigrationFolder(folder), featureTables: "" }).close();
    open();
    new Database(join(folder, "state.db"))
      .exec("INSERT INTO _eropsar_migrations VALUES (0, 'SELECT 1'), (1, 'SELECT 3')")
      .close();
    writeFileSync(join(folder, "2.sql"), "SELECT 2");
    expect(open).toThrow("the migration 2.sql comes before 3.sql, which is already applied");
    renameSync(join(folder, "2.sql"), join(folder, "4.sql"));
    renameSync(join(folder, "3.sql"), join(folder, "3_renamed.sql"));
    open();
    rmSync(join(folder, "3_renamed.sql"));
    expect(open).toThrow(/4.sql is not the one that was applied in its place.*SELECT 3/);
  });
});

describe("building a project", () => {
  const DECORATED = `import "reflect-metadata";
const marked = (_: object) => {};
@marked
class Shop { constructor(readonly name: string) {} }
const mistyped: number = "1";
console.log(Reflect.getMetadata("design:paramtypes", Shop)[0].name);`;
  const compilerOptions = {
    module: "NodeNext",
    rootDir: "lib",
    outDir: "build",
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  };

  test("its own TypeScript follows the tsconfig, and a syntax error leaves the last build", () => {
    const folder = scratchFolder({
      "package.json": "{}",
      "base.json": JSON.stringify({ compilerOptions }),
      "tsconfig.json": '{ "extends": "./base.json", /* a comment */ "include": ["lib"] }',
      "lib/shop/main.ts": DECORATED,
    });
    symlinkSync(resolve("node_modules"), join(folder, "node_modules"));
    const service = join(folder, "build/shop/main.js");
    expect([typeScriptProjectOf(service), typeScriptProjectOf(join(folder, "build/other.js"))]).toEqual([
      folder,
      undefined,
    ]);
    const stamp = sourceStamp(folder, []);
    buildProject(folder, service);
    expect(execFileSync(process.execPath, [service], { encoding: "utf8" })).toBe("String\n");
    expect(sourceStamp(folder, [])).toBe(stamp);
    writeFileSync(join(folder, "lib/shop/main.ts"), "const = ;");
    expect(() => buildProject(folder, service)).toThrow(/main\.ts\(1,/);
    expect(readFileSync(service, "utf8")).toContain("Shop");
  });

  test("with nothing installed, types are stripped and decorators are named", () => {
    const folder = scratchFolder({ "src/service.ts": DECORATED });
    const service = join(folder, "dist/service.js");
    expect(() => buildProject(folder, service)).toThrow(/decorators need .*npm install -D typescript/);
    writeFileSync(join(folder, "src/service.ts"), "/*\n@see */\nconst css: string = `\n@media print {}`;");
    buildProject(folder, service);
    expect(existsSync(service)).toBe(true);
  });
});

test("Nest's db says that a constructor cannot use it", () => {
  expect(() => nestDatabase.prepare("SELECT 1")).toThrow(/not in a constructor/);
});
