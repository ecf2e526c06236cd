import { describe, expect, test } from "vitest";
import { causal } from "../../src/groups/layers/fifo.js";
import { Catalogue } from "../../src/groups/site/stack.js";
import { STACKS, search, WEAKENED } from "./guarantees.js";
import { seeded, World } from "./world.js";

describe("on faulty links", () => {
  test.each(Object.entries(STACKS))("%s keeps its guarantees", (stack, guarantees) => {
    const { failure, marks } = search(stack, guarantees, 1, 100);
    expect(failure).toBeUndefined();
    expect(marks["died in mid-send"]).toBeGreaterThan(0);
    expect(marks["evicted while alive"]).toBeGreaterThan(0);
    if (stack !== "atomic") expect(marks["sent again by another holder"]).toBeGreaterThan(0);
  });

  test("causal and total together keep the guarantees of both", () => {
    const both = [...STACKS["reliable,causal"], ...STACKS["reliable,total"]];
    expect(search("reliable,causal,total", both, 1, 50).failure).toBeUndefined();
  });

  test("a short view's only message is delivered, though it had to wait for another group", () => {
    expect(search("reliable,total", STACKS["reliable,total"], 558, 1).failure).toBeUndefined();
  });

  test.each(WEAKENED)("the stack [%s] is caught breaking %s", (stack, guarantee) => {
    expect(search(stack, [guarantee], 1, 500).failure?.broken).toBe(guarantee);
  });
});

test("Figure 4.4 of FlexGroup: B delivers A's second message, C waits for B's fifth, and D for A's first", () => {
  const [A, B, C, D] = [0, 1, 2, 3];
  const [network, delivered] = [new Map(), [[], [], [], []]];
  const layers = delivered.map((texts, self) =>
    causal.create({
      self,
      sites: 4,
      down: (packet, header) => network.set(String(packet.data), { packet, header }),
      up: (packet) => texts.push(String(packet.data)),
    }),
  );
  const send = (site, text) => layers[site].down({ site, from: "m", data: Buffer.from(text), headers: [] });
  const arrive = (text, ...sites) => {
    for (const site of sites) layers[site].up(network.get(text).packet, network.get(text).header);
  };
  for (const number of [1, 2, 3, 4, 5]) send(B, `B${number}`);
  send(A, "A1");
  for (const number of [1, 2, 3, 4]) arrive(`B${number}`, A, B, C, D);
  arrive("B5", A, B, D);
  arrive("A1", A, B, C);

  send(A, "A2");
  expect(network.get("A2").header).toEqual([2, 5, 0, 0]);
  arrive("A2", B, C, D);
  expect([B, C, D].map((site) => delivered[site].includes("A2"))).toEqual([true, false, false]);
  arrive("B5", C);
  arrive("A1", D);
  expect(delivered[C].slice(-2)).toEqual(["B5", "A2"]);
  expect(delivered[D].slice(-2)).toEqual(["A1", "A2"]);
});

describe("a stack", () => {
  const catalogue = new Catalogue(0, { stamp: { offers: ["time"] }, expire: { needs: ["time", "fifo"] } });
  const resolve = (stack) => catalogue.resolve(stack.split(",").filter(Boolean)).map(({ name }) => name);

  test.each([
    ["", /first layer must be reliable or atomic/],
    ["causal", /causal needs reliable below it/],
    ["total,reliable", /total needs reliable below it/],
    ["reliable,fifo,fifo", /fifo is in it twice/],
    ["reliable,psychic", /no layer "psychic"; use reliable, fifo, causal, total, atomic, stamp, expire/],
    ["reliable,total,atomic", /choose one/],
    ["reliable,stamp,atomic", /stamp must be above it/],
    ["atomic,reliable", /reliable can only be the first/],
    ["reliable,causal,expire", /expire needs time below it/],
  ])("[%s] is refused with the reason", (stack, reason) => {
    expect(() => resolve(stack)).toThrow(reason);
  });

  test("may meet a need with what another layer offers", () => {
    expect(resolve("reliable,causal,stamp,expire")).toHaveLength(4);
    expect(resolve("reliable,fifo,atomic,stamp")).toEqual(["atomic", "stamp"]);
  });
});

function trio(stack, options = {}) {
  const world = new World(seeded(1), options);
  world.create("g", stack.split(","));
  const members = world.nodes.map((node, at) => world.join(node, "g", `m${at}`));
  world.run(2000);
  return { world, members, count: ({ events }) => events.filter(({ type }) => type === "message").length };
}

describe.each(Object.keys(STACKS))("%s", (stack) => {
  test("holds senders back while a member is behind, loses nothing, and then falls silent", () => {
    const { world, members, count } = trio(stack, { loss: 0.1 });
    members[2].behind = true;
    for (let sent = 0; sent < 100; sent++) members[0].send(Buffer.alloc(100_000));
    world.run(3000);
    expect(count(members[2])).toBeLessThan(10);

    members[2].behind = false;
    world.run(30_000);
    expect(members.map(count)).toEqual([100, 100, 100]);
    const { envelopes } = world;
    world.run(3000);
    expect(world.envelopes).toBe(envelopes);
  });

  test("leaves nothing behind when its members have left", () => {
    const { world, members } = trio(stack);
    for (const member of members) {
      member.send("goodbye");
      member.local.leaving = true;
    }
    world.run(2000);
    expect(members.map(({ ended, error }) => [ended, error])).toEqual(Array(3).fill([true, undefined]));
    expect(world.nodes.map(({ site }) => site.idle)).toEqual([true, true, true]);
  });
});

test.each([
  ["throws", (_context, _packet) => JSON.parse("{"), /layer faulty failed: .*JSON/],
  ["writes a bad header", (context, packet) => context.down(packet, [-1]), /whole numbers/],
  ["makes a bad packet", (context, packet) => context.down({ ...packet, data: "text" }), /Buffer/],
])("a layer that %s costs its site's members their places, and no more", (_what, misbehave, reason) => {
  const create = (context) => ({
    down: (packet) => (String(packet.data) === "bad" ? misbehave(context, packet) : context.down(packet)),
    up: context.up,
  });
  const { world, members, count } = trio("reliable,faulty", { layers: { faulty: { create } } });
  members[0].send("bad");
  members[1].send("good");
  world.run(2000);
  expect(members[0].error.message).toMatch(reason);
  expect(members.slice(1).map(count)).toEqual([1, 1]);
  expect(
    world
      .seatsOf("g")
      .map(({ name }) => name)
      .sort(),
  ).toEqual(["m1", "m2"]);
});
