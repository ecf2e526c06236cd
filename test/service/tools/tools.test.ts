import {
  cpSync,
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { Metadata, status } from "@grpc/grpc-js";
import { build } from "esbuild";
import { afterAll, afterEach, beforeAll, expect, test } from "vitest";
import { methodsByReflection } from "../../../src/load/methods.js";
import { loadService } from "../../../src/replica/featured-service.js";
import { buildProject, typeScriptProjectOf } from "../../../src/service/project-build.js";
import { Cluster, call as callWithin, serviceClient } from "../../support/cluster.js";
import { until } from "../../support/wait.js";

const cluster = await Cluster.create({ deadlineMs: 120_000 });
const inApp = (...names) => join(cluster.folder, "app", ...names);
const JOURNAL = inApp("drizzle-shop/drizzle/meta/_journal.json");
const REBUILD = "0001_optional_note";
const CLASSES = {
  store: serviceClient("examples/drizzle-shop/shop.proto", "store.Store"),
  office: serviceClient("examples/nest-shop/shop.proto", "tickets.BoxOffice"),
  stock: serviceClient("test/service/tools/stock.proto", "stock.Stock"),
};
const [store, office, stock] = Object.values(CLASSES).map((Client) => cluster.client({ Client }));
const examples = {};
const call = (client, method, request, options) =>
  callWithin(client, method, request, { timeoutMs: 100_000, ...options });

/** Some twenty processes load the module. From thousands of files, that would take each of them two seconds. */
function bundle(entry, outfile) {
  const setup = (bundler) => {
    bundler.onResolve({ filter: /^[@a-z]/ }, ({ path }) => {
      const name = /^(@[^/]+\/)?[^/]+/.exec(path)[0];
      const stays = /^(@grpc|better-sqlite3|file-type)/.test(name) || !existsSync(`node_modules/${name}`);
      return stays ? { path, external: true } : undefined;
    });
    bundler.onLoad({ filter: /dist\/service\.js$/ }, ({ path }) => ({
      contents: readFileSync(path, "utf8").replace("import.meta.url", JSON.stringify(pathToFileURL(path))),
    }));
  };
  const banner = { js: "const require = (await import('node:module')).createRequire(import.meta.url);" };
  const options = { bundle: true, platform: "node", format: "esm", keepNames: true, minify: true, logLevel: "error" };
  return build({ ...options, entryPoints: [entry], outfile, banner, plugins: [{ name: "app", setup }] });
}

function journal(...tags) {
  writeFileSync(JOURNAL, JSON.stringify({ entries: tags.map((tag) => ({ tag })) }));
}

beforeAll(async () => {
  cpSync("test/service/tools", inApp(), { recursive: true });
  writeFileSync(inApp("package.json"), '{ "type": "module" }');
  symlinkSync(resolve("node_modules"), join(cluster.folder, "node_modules"));
  mkdirSync(inApp("node_modules"));
  symlinkSync(resolve("."), inApp("node_modules/eropsar"));
  for (const name of ["drizzle-shop", "nest-shop"]) {
    cpSync(`examples/${name}`, inApp(name), { recursive: true, filter: (path) => !/\/(dist|data)$/.test(path) });
    const service = inApp(name, "dist/service.js");
    buildProject(typeScriptProjectOf(service), service);
    examples[name] = await loadService(service);
  }
  // The group starts on the shop's first schema, with the tables of the others.
  const others = `${examples["nest-shop"].migrations[0]}
    CREATE TABLE shelf (id INTEGER PRIMARY KEY, count INTEGER NOT NULL); INSERT INTO shelf VALUES (1, 100);`;
  writeFileSync(inApp("drizzle-shop/drizzle/others.sql"), others);
  renameSync(inApp(`drizzle-shop/drizzle/${REBUILD}.sql`), inApp("later.sql"));
  journal("0000_shop", "others");
  await bundle(inApp("service.mjs"), inApp("bundle.mjs"));
  cluster.configure({ service: inApp("bundle.mjs") });
  for (const id of cluster.ids) cluster.start(id);
  await cluster.ready();
  await cluster.setPriorities({ urgent: 1, slow: 9 });
});
afterEach(({ task }) => {
  if (task.result?.state === "fail") console.error(cluster.ids.map((id) => cluster.log(id).slice(-2000)).join("\n"));
});
afterAll(() => cluster.stop());

let gates = 0;

/** The slow call starts first on every replica, and cannot end before the urgent one is answered. */
async function overtaken(client, method, request, place = "inside") {
  const gate = `gate${++gates}`;
  const slow = call(client, method, request, { clientId: "slow", headers: { [place]: gate } });
  await until("it runs everywhere", () => statSync(inApp(`${gate}.waiting`)).size >= 3);
  const urgent = await call(client, method, request, { clientId: "urgent" });
  writeFileSync(inApp(`${gate}.open`), "");
  return [urgent, await slow];
}

test("both examples load as they are, with their reads marked", () => {
  const readsOf = ({ methods }) => methods.filter(({ readOnly }) => readOnly).map(({ path }) => path);
  expect(Object.values(examples).map(readsOf)).toEqual([["/store.Store/GetOrder"], ["/tickets.BoxOffice/ListTickets"]]);
});

const cart = { lines: [{ sku: "tea", quantity: 2 }], shippingCents: 450, note: { value: "ring twice" } };

test("ts-proto's numbers, dates and wrappers reach Drizzle, through an interruption", async () => {
  await call(store, "AddProduct", { sku: "tea", priceCents: 1000, stock: 7 });
  const [urgent, slow] = await overtaken(store, "Checkout", cart);
  expect([urgent.id, slow.id]).toEqual(["1", "2"]);
  expect(slow).toMatchObject({ lines: cart.lines, totalCents: "2450", note: cart.note });
  expect(Math.abs(slow.placedAt.seconds - Date.now() / 1000)).toBeLessThan(3600);
  await expect(call(store, "Checkout", { lines: cart.lines })).rejects.toThrow(/Unknown error/);
});

test("Nest injects, guards and streams, through an interruption", async () => {
  const show = { name: "Faust", priceCents: 1500, seats: 5 };
  const denied = { code: status.PERMISSION_DENIED, details: "only a manager may do that" };
  await expect(call(office, "AddShow", show, { clientId: "ann" })).rejects.toMatchObject(denied);
  await call(office, "AddShow", show, { clientId: "manager" });
  const buy = (seats) => call(office, "Buy", { show: "Faust", seats }, { clientId: "ann" });
  const [, { trailers, ...ticket }] = await overtaken(office, "Buy", { show: "Faust", seats: 2 });
  await expect(buy(2)).rejects.toMatchObject({ code: status.FAILED_PRECONDITION });
  expect(await buy(1)).toMatchObject({ totalCents: 1500 });
  const metadata = Metadata.fromHttp2Headers({ "eropsar-client-id": "slow" });
  expect(await office.ListTickets({}, metadata, { deadline: Date.now() + 100_000 }).toArray()).toEqual([ticket]);
});

test.for(["TakeWithKnex", "TakeWithTypeorm"])("%s is interrupted before and inside its transaction", async (method) => {
  for (const place of ["before", "inside"]) {
    const { count } = await call(stock, "Left");
    const replies = await overtaken(stock, method, { count: 3 }, place);
    expect(replies.map((reply) => reply.count)).toEqual([count - 3, count - 6]);
  }
  await expect(call(stock, method, { count: 1000 })).rejects.toMatchObject({ details: "too few" });
});

test("an ORM with a connection of its own is told where to look", async () => {
  await expect(call(stock, "TakeUnshared")).rejects.toThrow(/no such table: shelf .*docs\/guides\/orms\.md/);
});

test("reflection describes definitions by the .proto files beside them", async () => {
  const methods = await methodsByReflection(cluster.plainClient("a"), new Metadata());
  const { requestType } = methods.find(({ name }) => name === "store.Store/Checkout");
  expect(Object.keys(requestType.fields)).toEqual(["lines", "shipping_cents", "note"]);
  expect(methods.find(({ name }) => name === "tickets.BoxOffice/ListTickets").readOnly).toBe(true);
});

test("restarted one at a time, the replicas rebuild a table that has children, and end equal", async () => {
  renameSync(inApp("later.sql"), inApp(`drizzle-shop/drizzle/${REBUILD}.sql`));
  journal("0000_shop", "others", REBUILD);
  for (const id of cluster.ids) {
    await cluster.kill(id);
    cluster.start(id);
    await cluster.ready();
  }
  // From now on a handler process that read the folder would fail.
  rmSync(inApp("drizzle-shop/drizzle"), { recursive: true });
  const order = await until("the note is optional", () => call(store, "Checkout", { lines: cart.lines }), 200_000);
  expect(order).toMatchObject({ id: "3", totalCents: "2000", note: null });
  expect(await call(store, "GetOrder", { id: 2 })).toMatchObject({ lines: cart.lines, note: cart.note });
  expect(await call(stock, "TakeWithTypeorm", { count: 1 })).toMatchObject({ count: 75 });
  expect(await call(stock, "TakeWithKnex", { count: 1 })).toMatchObject({ count: 74 });
  await expect(call(office, "Buy", { show: "Faust", seats: 1 })).rejects.toThrow(/too few seats/);
  expect(await cluster.verify()).toMatchObject({ equal: true });
});
