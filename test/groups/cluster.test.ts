import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { Metadata, status } from "@grpc/grpc-js";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { connectGroups } from "../../src/groups/index.js";
import { Cluster, call, eropsar, STEADY, serviceClient } from "../support/cluster.js";
import { SHORT_LIVED } from "../support/node-flags.js";
import { until } from "../support/wait.js";

const Groups = serviceClient(packagePath("proto/groups.proto"), "eropsar.groups.v1.Groups");
const documentedLayer = /```js\n(\/\/ deflate\.mjs\n.*?)```/s.exec(
  readFileSync(packagePath("docs/guides/groups.md"), "utf8"),
)[1];
let cluster: Cluster;

beforeAll(async () => {
  cluster = await Cluster.create({ ...STEADY, service: "./service.mjs", identity: { from: "hook" } });
  writeFileSync(join(cluster.folder, "deflate.mjs"), documentedLayer);
  writeFileSync(
    join(cluster.folder, "service.mjs"),
    `import shop from ${JSON.stringify(pathToFileURL(packagePath("examples/shop/service.mjs")))};
     import { deflate } from "./deflate.mjs";
     const clients = { "Bearer ann-token": "ann", "Bearer bob-token": "bob", none: "" };
     export default {
       ...shop,
       proto: ${JSON.stringify(packagePath("examples/shop/shop.proto"))},
       identify: ({ metadata }) => clients[metadata.get("authorization")[0] ?? "none"],
       groupLayers: { deflate },
     };`,
  );
  for (const id of cluster.ids) cluster.start(id);
  await cluster.ready();
});
afterAll(() => cluster.stop());

function via(ids, options = {}) {
  const groups = connectGroups({ addresses: [...ids].map((id) => cluster.replica(id).address), ...options });
  onTestFinished(() => groups.close());
  return groups;
}

/** Reads a member to its end, in the background. */
function listen(member) {
  const heard = { member, texts: [], views: [] };
  heard.ending = (async () => {
    for await (const event of member) {
      if (event.type === "view") heard.views.push(event.members);
      else heard.texts.push(String(event.data));
    }
  })().catch((error) => error);
  return heard;
}

const refusal = (code, text) => ({ code, message: expect.stringMatching(text) });

/** An `eropsar group join` process. */
function joinProcess(group, id, ...flags) {
  const args = ["group", "join", group, "--config", cluster.configFile, "--via", id, "--as", id, ...flags];
  const child = spawn(process.execPath, [...SHORT_LIVED, packagePath("dist/cli/main.js"), ...args]);
  onTestFinished(() => void child.kill("SIGKILL"));
  const joined = { child, lines: [], notes: [], ended: once(child, "close").then(([code]) => code) };
  child.stdin.on("error", () => {});
  createInterface({ input: child.stdout }).on("line", (line) => joined.lines.push(JSON.parse(line)));
  createInterface({ input: child.stderr }).on("line", (line) => joined.notes.push(line));
  return joined;
}

test("a group is created once, seen from every replica, and destroyed by its owner alone", async () => {
  const [ann, bob] = [via("a", { token: "ann-token" }), via("b", { token: "bob-token" })];
  expect(await bob.exists("club'; --")).toBe(false);
  await ann.create("club'; --", { stack: ["reliable", "causal"], owned: true });
  await expect(bob.create("club'; --", { stack: ["atomic"] })).rejects.toMatchObject(
    refusal(status.ALREADY_EXISTS, /exists/),
  );
  const heard = listen(await bob.join("club'; --", "bob"));
  expect(await via("c").info("club'; --")).toEqual({
    name: "club'; --",
    stack: ["reliable", "causal"],
    owner: "ann",
    view: 1,
    members: [{ name: "bob", replica: "b" }],
  });

  const claimsToBeAnn = via("b", { token: "bob-token", clientId: "ann" });
  await expect(claimsToBeAnn.destroy("club'; --")).rejects.toMatchObject(refusal(status.PERMISSION_DENIED, /owner/));
  await expect(via("b", { token: "wrong" }).exists("club")).rejects.toMatchObject({ code: status.UNAUTHENTICATED });
  await ann.destroy("club'; --");
  expect(await heard.ending).toMatchObject(refusal(status.NOT_FOUND, /was destroyed/));
  expect(await bob.exists("club'; --")).toBe(false);
});

test("each mistake gets an error that names it", async () => {
  const groups = via("a");
  const refused = (attempt, code, text) => expect(attempt).rejects.toMatchObject(refusal(code, text));
  await groups.create("strict", { stack: ["reliable"] });
  await refused(groups.join("nowhere", "x"), status.NOT_FOUND, /no group "nowhere"/);
  await refused(groups.destroy("nowhere"), status.NOT_FOUND, /no group "nowhere"/);
  await refused(groups.create("", { stack: ["reliable"] }), status.INVALID_ARGUMENT, /group's name/);
  await refused(groups.create("x", { stack: ["fifo"] }), status.INVALID_ARGUMENT, /fifo needs reliable/);
  await refused(groups.create("x", { stack: ["atomic"], owned: true }), status.INVALID_ARGUMENT, /client id/);

  const heard = listen(await groups.join("strict", "x"));
  for (const id of "ab") await refused(via(id).join("strict", "x"), status.ALREADY_EXISTS, /already has a member "x"/);
  await refused(heard.member.send(Buffer.alloc(2 ** 20 + 1)), status.INVALID_ARGUMENT, /over the limit of 1048576/);
  const plain = cluster.plainClient("a", Groups);
  const send = (fields, options) => call(plain, "Send", { group: "strict", member: "x", ...fields }, options);
  await refused(send({ messages: [Buffer.alloc(2 ** 20 + 1)] }), status.INVALID_ARGUMENT, /over the limit/);
  await refused(send({ member: "y" }), status.FAILED_PRECONDITION, /"y" is not a member of group "strict"/);
  await refused(send({ group: "nowhere" }), status.NOT_FOUND, /no group/);
  await refused(
    send({}, { headers: { authorization: "Bearer bob-token" } }),
    status.PERMISSION_DENIED,
    /another client/,
  );

  void heard.member.send("");
  void heard.member.send(Buffer.alloc(2 ** 20));
  await heard.member.leave();
  expect(await heard.ending).toBeUndefined();
  expect(heard.texts.map(({ length }) => length)).toEqual([0, 2 ** 20]);
  await refused(heard.member.send("late"), status.FAILED_PRECONDITION, /not a member/);
});

test("a repeated Create gets the first answer, and a member whose stream breaks is removed", async () => {
  const request = { group: "again", stack: ["atomic"] };
  for (const id of "ab") await call(cluster.plainClient(id, Groups), "Create", request, { requestId: "once" });
  const heard = listen(await via("a").join("again", "stays"));
  const stream = cluster.plainClient("b", Groups).Join({ group: "again", member: "goes" }, new Metadata());
  stream.on("error", () => {});
  await once(stream, "data");
  stream.cancel();
  await until("it is gone", () => heard.views.length === 3);
  expect(heard.views).toEqual([["stays"], ["stays", "goes"], ["stays"]]);
});

test("closing a client ends its members' iterators without an error", async () => {
  const groups = via("a");
  await groups.create("brief", { stack: ["reliable"] });
  const heard = listen(await groups.join("brief", "x"));
  groups.close();
  expect(await heard.ending).toBeUndefined();
  await expect(heard.member.send("late")).rejects.toMatchObject(refusal(status.CANCELLED, /closed/));
});

test("a replica that is cut off loses its own members, and takes no others with it", async () => {
  await via("a").create("split", { stack: ["reliable", "total"] });
  const heard = [];
  for (const id of "abc") heard.push(listen(await via(id).join("split", id)));
  await until("all are in", () => heard.every(({ views }) => views.at(-1)?.length === 3));
  await cluster.freeze("c");
  onTestFinished(() => cluster.freeze("c", false));
  await heard[0].member.send("from the majority");
  heard[2].member.send("from the minority").catch(() => {});
  await until("the majority goes on", () => heard[1].views.at(-1).length === 2);
  await cluster.freeze("c", false);

  expect(await heard[2].ending).toMatchObject({ message: expect.stringMatching(/evicted/) });
  await cluster.ready();
  await heard[1].member.send("healed");
  await until("both have it", () => heard[0].texts.length === 2 && heard[1].texts.length === 2);
  expect(heard[0].texts).toEqual(["from the majority", "healed"]);
  expect((await via("c").info("split")).members.map(({ name }) => name)).toEqual(["a", "b"]);
});

test("the layer in the docs is short, and runs from the service module", async () => {
  expect(documentedLayer.split("\n").length).toBeLessThan(40);
  await via("a").create("packed", { stack: ["reliable", "fifo", "deflate"] });
  const heard = listen(await via("a").join("packed", "reader"));
  const writer = await via("b").join("packed", "writer");
  const texts = ["short", "long ".repeat(10_000), "ação"];
  await Promise.all(texts.map((text) => writer.send(text)));
  await until("they have arrived", () => heard.texts.length === 3);
  expect(heard.texts).toEqual(texts);
});

test("a member that does not read holds the sender back, and is then evicted after a gapless beginning", async () => {
  await via("a").create("firehose", { stack: ["reliable", "fifo"] });
  const idle = await via("b").join("firehose", "idle");
  const heard = listen(await via("a").join("firehose", "busy"));
  const texts = Array.from({ length: 400 }, (_, number) => String(number).padEnd(64 * 1024));
  await Promise.all(texts.map((text) => heard.member.send(text)));
  expect(heard.views).toEqual([["idle", "busy"], ["busy"]]);
  await until("the reader has all", () => heard.texts.length === texts.length);
  expect(heard.texts.map(Number)).toEqual([...texts.keys()]);

  const late = listen(idle);
  expect(await late.ending).toMatchObject(refusal(status.RESOURCE_EXHAUSTED, /evicted.*too slowly/));
  expect(late.texts.map(Number)).toEqual([...late.texts.keys()]);
});

test("the price cache example follows each change", async () => {
  const addresses = cluster.config.replicas.map(({ address }) => address);
  const { stdout } = await promisify(execFile)(process.execPath, [
    packagePath("examples/price-cache/run.mjs"),
    ...addresses,
  ]);
  const rounds = [...stdout.matchAll(/show (\d+),\1,\1; 1000 more views each made (\d+) calls/g)];
  expect(rounds).toHaveLength(2);
  expect(Number(rounds[0][1])).toBeLessThan(Number(rounds[1][1]));
  for (const [, , calls] of rounds) expect(Number(calls)).toBeLessThan(20);
});

test("the commands create a group, wait for its members, and leave after a count", async () => {
  expect(await cluster.run("group", "create", "pair", "--stack", "reliable,causal")).toMatchObject({ code: 0 });
  const pair = ["a", "b"].map((id) => joinProcess("pair", id, "--members", "2", "--count", "2"));
  pair[0].child.stdin.end('"quoted" ação\n');
  pair[1].child.stdin.write("input stays open\n");
  expect(await Promise.all(pair.map(({ ended }) => ended))).toEqual([0, 0]);
  for (const { lines } of pair) {
    expect(lines.toSorted((x, y) => x.from.localeCompare(y.from))).toEqual([
      { from: "a", text: '"quoted" ação' },
      { from: "b", text: "input stays open" },
    ]);
  }
  const [info, missing] = await Promise.all([
    cluster.run("group", "info", "pair", "--json"),
    eropsar(["group", "join", "nowhere", "--as", "x", "--config", cluster.configFile]),
  ]);
  expect(JSON.parse(info.stdout)).toMatchObject({ view: 4, members: [] });
  expect(missing).toMatchObject({ code: 1, stderr: 'error: there is no group "nowhere"\n' });
});

test("three processes print one sequence under total and under atomic, and survivors agree after a kill", async () => {
  const stacks = { newtop: ["reliable", "total"], egaf: ["atomic"] };
  for (const [group, stack] of Object.entries(stacks)) await via("a").create(group, { stack });
  const victim = await cluster.coordinator();
  const ids = [victim, ...cluster.ids.filter((id) => id !== victim)];
  await via("a").create("lonely", { stack: ["reliable"] });
  listen(await via([victim]).join("lonely", "only"));
  const trios = Object.keys(stacks).map((group) => ids.map((id) => joinProcess(group, id, "--members", "3")));
  const all = trios.flat();
  let written = 0;
  const write = (count) => {
    for (const end = written + count; written < end; written++)
      for (const { child } of all) child.stdin.write(`${written}\n`);
  };

  write(200);
  await until("all have 600 lines", () => all.every(({ lines }) => lines.length === 600));
  for (const [first, ...others] of trios) for (const { lines } of others) expect(lines).toEqual(first.lines);

  const traffic = setInterval(write, 5, 5);
  onTestFinished(() => clearInterval(traffic));
  await until("more is under way", () => all.every(({ lines }) => lines.length > 900));
  await cluster.kill(victim);
  clearInterval(traffic);
  write(50);

  const from = (id, { lines }) => lines.filter((line) => line.from === id).map(({ text }) => Number(text));
  for (const [lost, ...survivors] of trios) {
    await until("the survivors have a view of two", () => survivors.every(({ notes }) => /^view 4/.test(notes.at(-1))));
    await until("they have all of each other's", () =>
      survivors.every((survivor) => ids.slice(1).every((id) => from(id, survivor).length === written)),
    );
    expect(survivors[0].lines).toEqual(survivors[1].lines);
    for (const id of ids) expect(from(id, survivors[0])).toEqual([...from(id, survivors[0]).keys()]);
    expect(await lost.ended).toBe(1);
    expect(lost.notes.at(-1)).toMatch(/^error: the replica at .* is unavailable/);
  }
  const [lost, survivor] = trios[1];
  expect(survivor.lines.slice(0, lost.lines.length)).toEqual(lost.lines);

  // Nobody was left in this group to notice. The client passes over the dead replica, and the name is free again.
  const back = await via(ids).join("lonely", "only");
  const events = back[Symbol.asyncIterator]();
  expect((await events.next()).value).toEqual({ type: "view", id: 3, members: ["only"] });
  cluster.start(victim);
  await cluster.ready();
  const heard = listen(await via([victim]).join("lonely", "returned"));
  expect((await events.next()).value).toMatchObject({ type: "view", members: ["only", "returned"] });
  await back.send("welcome back");
  await until("the restarted replica delivers", () => heard.texts.length === 1);
  expect(await cluster.verify()).toMatchObject({ equal: true });
});
