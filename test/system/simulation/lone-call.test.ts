// What a call does without when it is the only one, and what happens when that goes wrong.
import { expect, test } from "vitest";
import { readyWorld } from "./world.js";

/** A world in which one call has shown which follower helps. */
function quietWorld(options = {}) {
  const world = readyWorld(options);
  world.random.delay = (meanMs) => meanMs;
  answered(world);
  world.run(200);
  return world;
}

/** Returns how long it took, in simulated time. */
function answered(world, via = world.coordinator) {
  const startedAt = world.timeline.now;
  const call = world.clients.write({ via });
  while (call.reply === undefined && call.refusal === undefined) world.run(0.1);
  expect(call.refusal).toBeUndefined();
  return call.answeredAt - startedAt;
}

const gepsOf = (world) => world.replicas.map(({ driver }) => driver.schedule.history.gep);

test.each([
  [3, 2],
  [5, 3],
])("of %i replicas, %i run a lone call before its reply, and the rest soon after", (size, majority) => {
  const world = quietWorld({ size });
  answered(world);
  expect(world.replicas.filter(({ performed }) => performed.length === 2)).toHaveLength(majority);
  world.run(30);
  expect(gepsOf(world)).toEqual(Array(size).fill(2));
});

test.each(["link", "executor"])("when the %s of the follower that helps stops, the other takes its place", (part) => {
  const world = quietWorld();
  answered(world);
  const helper = world.replicas.find((replica) => replica !== world.coordinator && replica.performed.length === 2);
  if (part === "link") world.network.isolate(helper);
  else helper.stuckUntil = Number.MAX_SAFE_INTEGER;
  expect(answered(world)).toBeLessThan(25);
  expect(answered(world)).toBeLessThan(5);
});

test("a follower runs a request while its proposal is being synced, and commits nothing until then", () => {
  const world = quietWorld();
  const [a, b, c] = world.replicas;
  b.diskStalledUntil = world.timeline.now + 500;
  answered(world, a);
  world.run(300);
  expect([b.performed.length, b.state.current.position, c.state.current.position]).toEqual([2, 1, 2]);
});

test("an offer that its coordinator loses in a power cut is decided by nobody", () => {
  const world = quietWorld();
  const [a, b, c] = world.replicas;
  world.network.drops = (_from, _to, { message }) => {
    if (message?.body.type === "offer") a.diskStalledUntil = Number.MAX_SAFE_INTEGER;
  };
  const call = world.clients.write({ via: a });
  world.run(100);
  expect([call.reply, b.driver.consensus.logged - b.driver.consensus.decided]).toEqual([undefined, 1]);
  expect(gepsOf(world).slice(1)).toEqual([1, 1]);

  world.network.drops = undefined;
  world.network.isolate(b);
  a.log.journal.reset(a.log.journal.durable);
  a.diskStalledUntil = 0;
  a.crashAndReturn(10);
  world.run(1000);
  answered(world, c);
  world.network.mendAmong(world.replicas);
  world.until("all agree again", () => gepsOf(world).every((gep) => gep === 3));
});
