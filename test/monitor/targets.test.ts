import { expect, test } from "vitest";
import { TIMEOUTS } from "../../src/detection/timeout.js";
import { Targets } from "../../src/monitor/targets.js";

/** A monitor and its target on a link with no delay. */
function pair() {
  const world = { now: 0, sent: [], changes: [], loses: (_message) => false };
  const end = (self, other) =>
    new Targets(TIMEOUTS, {
      send(_to, message) {
        world.sent.push(message.type === "alive" ? (message.asked ? "answer" : "push") : message.type);
        if (!world.loses(message)) ends[other].receive(self, message, world.now);
      },
      changed: (_id, state) => world.changes.push(state),
    });
  const ends = { monitor: end("monitor", "target"), target: end("target", "monitor") };
  return Object.assign(world, {
    ends,
    set: (style, periodMs = 100) =>
      ends.monitor.set("target", { style, periodMs, marginMs: 50, detector: "nfd-e" }, world.now),
    /** Returns how many messages of each kind were sent meanwhile. */
    run(durationMs) {
      world.sent = [];
      for (const stop = world.now + durationMs; world.now < stop; world.now++) {
        for (const side of [ends.target, ends.monitor]) side.tick(world.now);
      }
      return Object.fromEntries(world.sent.map((kind) => [kind, world.sent.filter((other) => other === kind).length]));
    },
  });
}

test("a monitor sets, resets and stops the sender's rate, and switching causes no suspicion", () => {
  const world = pair();
  for (const [style, periodMs, traffic] of [
    ["push", 100, { push: 10 }],
    ["push", 250, { push: 4 }],
    ["pull", 100, { ask: 10, answer: 10 }],
    ["dual", 200, { push: 5 }],
  ]) {
    world.set(style, periodMs);
    world.run(1000);
    expect(world.run(1000)).toEqual(traffic);
  }
  expect(world.changes).toEqual(["alive"]);
  world.ends.monitor.remove("target");
  world.run(1000);
  expect(world.run(1000)).toEqual({});
});

test.each(["push", "pull", "dual"])("with %s, a target is unknown, alive, suspected and alive again", (style) => {
  const world = pair();
  world.set(style);
  expect(world.ends.monitor.all.get("target").state(0)).toBe("unknown");
  world.run(1000);
  world.loses = () => true;
  world.run(200);
  world.loses = () => false;
  world.run(200);
  expect(world.changes).toEqual(["alive", "suspected", "alive"]);
});

test.each([
  ["push", ["alive", "suspected"]],
  ["dual", ["alive"]],
])("when only pushed heartbeats are lost, %s reports %s", (style, changes) => {
  const world = pair();
  world.set(style);
  world.run(1000);
  world.loses = (message) => message.type === "alive" && !message.asked;
  world.run(2000);
  expect(world.changes).toEqual(changes);
});
