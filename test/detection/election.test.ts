import { expect, test } from "vitest";
import { Election } from "../../src/detection/election.js";

const TIMING = { periodMs: 330, marginMs: 670 };

function network(delayMs = 10) {
  const processes = new Map();
  const firstStarts = new Map();
  let inFlight = [];
  let now = 0;
  const world = {
    isCut: false,
    sent: [],
    start(id) {
      if (!firstStarts.has(id)) firstStarts.set(id, now);
      processes.set(id, new Election({ ...TIMING, id, ageMs: now - firstStarts.get(id) }, now));
    },
    crash: (id) => processes.delete(id),
    leaders: () => [...new Set([...processes.values()].map((process) => process.leader))],
    leaderOf: (id) => processes.get(id).leader,
    run(durationMs, afterStep = () => {}) {
      world.sent = [];
      for (const stop = now + durationMs; now < stop; now += 10) {
        for (const { from, beat } of inFlight.filter(({ at }) => at <= now)) {
          for (const [id, process] of processes) if (id !== from) process.receive(from, beat, now);
        }
        inFlight = inFlight.filter(({ at }) => at > now);
        for (const [from, process] of processes) {
          const beat = process.tick(now);
          if (beat) world.sent.push({ from, ...beat });
          if (beat && !world.isCut) inFlight.push({ from, beat, at: now + delayMs });
        }
        afterStep();
      }
    },
  };
  return world;
}

function started(...ids) {
  const world = network();
  for (const id of ids) {
    world.start(id);
    world.run(3000);
  }
  return world;
}

test("only the leader sends, and the longest uptime succeeds it within the bound and two delays", () => {
  const world = started("b", "a", "c");
  expect(new Set(world.sent.map(({ from }) => from))).toEqual(new Set(["b"]));
  world.crash("b");
  world.run(1030);
  expect(world.leaders()).toEqual(["a"]);
});

test("a process that keeps restarting never takes the lead from a steady one", () => {
  const world = started("a", "b");
  for (let restart = 0; restart < 20; restart++) {
    world.start("z");
    world.run(200 * restart, () => expect([world.leaderOf("a"), world.leaderOf("b")]).toEqual(["a", "a"]));
  }
});

test("a leader that restarts at once loses the lead, and its sequence numbers go on", () => {
  const world = started("z", "a");
  const before = world.sent.at(-1).sequence;
  world.start("z");
  world.run(3000);
  expect(world.leaders()).toEqual(["a"]);
  world.crash("a");
  world.run(2000);
  expect(world.sent.find(({ from }) => from === "z").sequence).toBeGreaterThan(before + 3000 / TIMING.periodMs);
});

test.each([10, 150, 400])("two leaders become one, however close their uptimes, with a delay of %d ms", (delayMs) => {
  for (let headStartMs = 0; headStartMs <= 2500; headStartMs += 10) {
    for (const ids of ["ab", "ba"]) {
      const world = network(delayMs);
      world.isCut = true;
      world.start(ids[0]);
      world.run(headStartMs);
      world.start(ids[1]);
      world.run(2000);
      world.isCut = false;
      world.run(6000);
      world.run(2000);
      expect(new Set(world.sent.map(({ from }) => from)).size, `${ids} ${headStartMs}`).toBe(1);
    }
  }
});
