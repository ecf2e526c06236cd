// Faults that must be survived in a particular way. The checker watches every step of these too.
import { expect, test } from "vitest";
import { fateOf } from "./clients.js";
import { Kind } from "./machine.js";
import { readyWorld } from "./world.js";

const roundOf = (world) => Math.max(...world.replicas.map(({ driver }) => driver?.consensus.round ?? 0));

function answers(world, via, options = {}) {
  const call = world.clients.write({ via, ...options });
  world.until("the call ends", () => call.reply ?? call.refusal);
  return call.reply !== undefined;
}

test("one replica's suspicion does not unseat a coordinator that a majority hears", () => {
  const world = readyWorld();
  const [a, b, c] = world.replicas;
  world.network.cut(a, c);
  world.network.cut(c, a);
  world.run(5000);
  expect(answers(world, b)).toBe(true);
  world.run(500);
  expect([roundOf(world), c.driver.ready, c.driver.scheduler.lep]).toEqual([1, false, 1]);
});

test.each(["outward", "inward"])("a coordinator that is cut off %s only is replaced", (direction) => {
  const world = readyWorld();
  const [a, b, c] = world.replicas;
  for (const other of [b, c]) direction === "outward" ? world.network.cut(a, other) : world.network.cut(other, a);
  expect(answers(world, c)).toBe(true);
  expect(c.driver.consensus.coordinator).toBe("b");
});

test("a flapping replica rejoins quietly", () => {
  const world = readyWorld();
  const [a, , c] = world.replicas;
  for (let flaps = 0; flaps < 20; flaps++) {
    if (flaps % 2) c.crashAndReturn(100);
    else world.network.isolate(c);
    expect(answers(world, a)).toBe(true);
    world.run(600);
    world.network.mendAmong(world.replicas);
  }
  expect(roundOf(world)).toBe(1);
});

test("a coordinator that sends heartbeats but whose disk has stalled is replaced", () => {
  const world = readyWorld();
  const [a, b] = world.replicas;
  a.diskStalledUntil = Number.MAX_SAFE_INTEGER;
  expect(answers(world, b)).toBe(true);
  expect([b.driver.suspects("a"), b.driver.consensus.coordinator]).toEqual([false, "b"]);
});

test("a coordinator that seems content but decides nothing is replaced", () => {
  const world = readyWorld();
  const [a, , c] = world.replicas;
  world.network.drops = (_from, to, { type }) => to === a && type === "consensus";
  expect(answers(world, c)).toBe(true);
  expect(c.driver.consensus.coordinator).not.toBe("a");
});

test("a majority that returns finishes what was waiting, with no new call", () => {
  const world = readyWorld();
  const [a, b, c] = world.replicas;
  for (const replica of [b, c]) replica.crash({ noticed: false });
  const call = world.clients.write({ via: a, timeoutMs: 30_000 });
  world.run(10_000);
  expect(call.reply).toBeUndefined();
  c.start();
  world.until("the call is answered", () => call.reply);
  expect(call.reply.position).toBe(1);
});

test("an isolated replica says that there is no majority, and whether the outcome is unknown", () => {
  const world = readyWorld();
  const [a] = world.replicas;
  world.network.isolate(a);
  const early = world.clients.write({ via: a, timeoutMs: 1000 });
  world.run(600);
  const late = world.clients.write({ via: a, timeoutMs: 1000 });
  const read = world.clients.read({ via: a });
  world.run(1500);
  expect([early, late].map(({ refusal }) => fateOf(refusal))).toEqual(["unknown", "not-run"]);
  expect([early.refusal.details, late.refusal.details]).toEqual(Array(2).fill(expect.stringContaining("no majority")));
  expect(read.reply).toBeUndefined();
});

test.each([86_400_000, -86_400_000])(
  "clocks that jump by %i ms neither expire a request nor keep one for ever",
  (jumpMs) => {
    const world = readyWorld();
    const [a] = world.replicas;
    const slow = world.clients.write({ via: a, workMs: 500, timeoutMs: 1000 });
    const hanging = world.clients.write({ via: a, kind: Kind.hangs, timeoutMs: 1000 });
    world.run(100);
    for (const replica of world.replicas) replica.wallOffsetMs = jumpMs;
    world.run(1000);
    expect([slow.reply.position, fateOf(hanging.refusal), roundOf(world)]).toEqual([1, "not-run", 1]);
  },
);

test("termination: a handler that kills every replica is removed at its deadline", () => {
  const world = readyWorld();
  world.clients.write({ via: world.coordinator, kind: Kind.killsProcess, timeoutMs: 2000 });
  world.run(4000);
  expect(world.marks.get("removed: deadline")).toBe(1);
  expect(answers(world, world.replicas[0])).toBe(true);
});

test("an empty disk does not vote on what it has forgotten", () => {
  const world = readyWorld();
  const [a, b, c] = world.replicas;
  world.network.isolate(c);
  expect(answers(world, a)).toBe(true);
  a.crash();
  b.crash();
  b.log.wipe();
  b.state.reset({ position: 0, count: 0, hash: 0, forgotten: 0, chunks: [] });
  b.forgetful = true;
  b.start();
  world.network.mendAmong(world.replicas);
  expect(answers(world, c)).toBe(false);
  a.start();
  expect(answers(world, c)).toBe(true);
});

test("a disk that was put back from a copy is found out, and recovers without voting", () => {
  const world = readyWorld();
  const [a, b, c] = world.replicas;
  const copy = [b.log.journal.current, b.state.current];
  expect(answers(world, a)).toBe(true);
  world.run(200);
  a.crash();
  b.crash();
  b.log.journal.reset(copy[0]);
  b.state.reset(copy[1]);
  Object.assign(b, { tampered: true, forgetful: true }).start();
  expect(answers(world, c)).toBe(false);
  expect(world.marks.get("halted: forgot")).toBe(1);
  a.start();
  world.until("it votes again", () => b.driver.consensus.voting);
});

test("the first stable reply answers the call, from whichever replica", () => {
  const world = readyWorld();
  const slow = Object.assign(world.replicas[2], { slowdown: 20 });
  expect(answers(world, slow, { workMs: 100 })).toBe(true);
  expect(slow.driver.scheduler.lep).toBe(0);
});

test("a read writes nothing to the log, and an urgent one does not wait for a long handler", () => {
  const world = readyWorld();
  const [a] = world.replicas;
  const short = world.clients.write({ via: a, priority: 5, workMs: 1 });
  world.clients.write({ via: a, priority: 9, workMs: 2000 });
  world.until("the short call is answered", () => short.reply);
  const { length } = world.checker.decisions;
  const read = world.clients.read({ via: a, priority: 1 });
  world.run(50);
  expect([read.reply.position, world.checker.decisions.length]).toEqual([1, length]);
});

test("short work is not starved by a steady trickle of urgent calls", () => {
  const world = readyWorld();
  const via = world.coordinator;
  const usual = world.clients.write({ via, priority: 5, workMs: 1 });
  for (let calls = 0; calls < 200 && usual.reply === undefined; calls++) {
    world.clients.write({ via, priority: 1 });
    world.run(0.3);
  }
  expect(usual.reply).toBeDefined();
});
