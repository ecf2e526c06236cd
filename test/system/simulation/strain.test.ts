// Large payloads and unbroken load, which the seeds leave out because they are costly.
import { expect, test } from "vitest";
import { RecentReplies } from "../../../src/driver/recent-replies.js";
import { Kind } from "./machine.js";
import { readyWorld, TUNING } from "./world.js";

const MiB = 1024 * 1024;
const roomy = { rules: { ...TUNING.rules, queueBytes: 1024 * MiB } };

test("the group's clock keeps time while instance follows instance", () => {
  const world = readyWorld();
  const via = world.coordinator;
  world.clients.write({ via, priority: 1, kind: Kind.hangs, timeoutMs: 100 });
  for (let calls = 0; calls < 600; calls++) {
    world.clients.write({ via, priority: 9 });
    world.run(0.2);
  }
  expect(world.marks.get("removed: deadline")).toBe(1);
});

test("a replica with no majority lets go of large calls that have given up", () => {
  const world = readyWorld({ tuning: roomy });
  const [via] = world.replicas;
  world.network.isolate(via);
  world.run(1000);
  for (let calls = 0; calls < 4; calls++) world.clients.write({ via, bytes: 4 * MiB, timeoutMs: 100 });
  world.run(500);
  expect(via.driver.session.waiting).toBe(false);
});

test("calls that wait for a slow instance are bounded by the queue too, and urgent ones still get in", () => {
  const world = readyWorld({ tuning: { rules: { ...TUNING.rules, queueRequests: 3 } } });
  const via = world.coordinator;
  via.diskStalledUntil = world.timeline.now + 200;
  const calls = [9, 9, 9, 9, 1].map((priority) => world.clients.write({ via, priority }));
  expect(calls.map(({ refusal }) => refusal?.code)).toEqual([undefined, undefined, undefined, 8, undefined]);
  world.until("the urgent call is answered", () => calls[4].reply);
});

test("a large reply is not sent again while the first copy may be on its way", () => {
  const recent = new RecentReplies();
  recent.add(1, Buffer.alloc(4 * MiB));
  const answers = (peer, now) => recent.answer(peer, [1], now).length;
  expect([answers("a", 0), answers("a", 30), answers("b", 30), answers("a", 5000)]).toEqual([1, 0, 1, 1]);
});

test.each(["estimate", "newEstimate"])("an unanswered %s is sent again less and less often", (type) => {
  const world = readyWorld({ tuning: roomy });
  const [, via, other] = world.replicas;
  let copies = 0;
  world.network.drops = (_from, to, { message }) => {
    if (message?.body.type === type && to !== other) copies++;
    return message?.body.type === type;
  };
  world.clients.write({ via, bytes: MiB });
  world.run(950);
  expect(copies).toBeLessThanOrEqual(3);
});

test("a replica that is congested by stable work, and has run past it, goes on", () => {
  const world = readyWorld({ tuning: roomy });
  const [via, , slow] = world.replicas;
  slow.slowdown = 1000;
  world.clients.write({ via, workMs: 1 });
  for (let calls = 0; calls < 31; calls++) world.clients.write({ via, bytes: 4 * MiB });
  world.run(500);
  slow.slowdown = 0;
  // The first takes the backlog past its bound. The second is then in History, and not yet stable.
  world.clients.write({ via, bytes: 4 * MiB });
  world.clients.write({ via, workMs: 200 });
  world.until("it has caught up", () => slow.state.current.position === 34);
  expect(slow.driver.ready).toBe(true);
});
