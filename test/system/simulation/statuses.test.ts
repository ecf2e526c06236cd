// Stories in which a reply or a status used to be false. The checker watches every step of these too.
import { crc32 } from "node:zlib";
import { describe, expect, test } from "vitest";
import { replyKey } from "../../../src/execution/executor/reply-table.js";
import { fateOf } from "./clients.js";
import { Kind, Part } from "./machine.js";
import { TRIALS } from "./readiness.js";
import { readyWorld, TUNING } from "./world.js";

function ended(world, call) {
  world.until("the call ends", () => call.reply ?? call.refusal ?? call.admitted);
  return call;
}

const write = (world, via, options) => ended(world, world.clients.write({ via, ...options }));
const fetch = (world, via, ticket) => ended(world, world.clients.fetch(ticket, { via, timeoutMs: 5000 }));

describe("results", () => {
  test.each(Object.keys(Part))("a replica that differs in %s gives its own caller the group's reply", (part) => {
    const world = readyWorld();
    const [, , c] = world.replicas;
    const call = write(world, c, { kind: Kind.differsOnOne, victim: c.number, part: Part[part] });
    expect([call.reply.position, c.driver.ready, c.state.current.position]).toEqual([1, false, 0]);
  });

  test("a tie waits for a slow replica, and for one that is away only briefly", () => {
    const world = readyWorld();
    const [a, b, c] = world.replicas;
    c.slowdown = 400;
    world.network.isolate(c);
    world.timeline.after(1000, () => world.network.mendAmong(world.replicas));
    const options = { kind: Kind.differsOnOne, victim: b.number, workMs: 10, timeoutMs: 30_000 };
    expect(write(world, a, options).reply).toBeDefined();
  });

  test.each(["down", "deaf"])("with the third replica %s, a tie fails the call long before its deadline", (how) => {
    const world = readyWorld();
    const [a, b, c] = world.replicas;
    if (how === "down") c.crash();
    else for (const other of [a, b]) world.network.cut(other, c);
    const { refusal } = write(world, a, { kind: Kind.differsOnOne, victim: b.number, timeoutMs: 30_000 });
    expect([refusal.details, fateOf(refusal)]).toEqual([expect.stringContaining("/Work is not determ"), "not-run"]);
    expect(write(world, b).reply.position).toBe(1);
  });

  test("a result that two replicas have lost is not given up while the third may have it", () => {
    const world = readyWorld({ tuning: { checkpointBytes: 1 } });
    const [a, b, c] = world.replicas;
    write(world, a, { kind: Kind.differsAfterRestart });
    for (const replica of [b, c]) replica.restartExecutor(1);
    world.until("one has committed", () => a.state.current.position === 1);
    a.crash({ powerCut: false });
    world.run(10_000);
    expect([b.driver.ready, c.driver.ready]).toEqual([false, false]);
    a.start();
    world.until("all have it", () => world.replicas.every(({ state }) => state.current.position === 1));
    expect(world.checker.waived).toBe(false);
  });
});

describe("a ticket", () => {
  test.each([false, true])("of a repeat is forgotten with the first reply (restart: %s)", (restart) => {
    const executor = { ...TUNING.executor, replyTable: { replies: 2, bytes: 2 ** 20 } };
    const world = readyWorld({ tuning: { executor } });
    const [a, b] = world.replicas;
    const first = write(world, a, { submit: true });
    write(world, a, { tries: 2 });
    const second = write(world, a, { submit: true, number: first.number });
    write(world, a, { tries: 2 });
    world.run(200);
    if (restart) b.crashAndReturn(10, { powerCut: false });
    world.run(200);
    expect(fateOf(fetch(world, b, second).refusal)).toBe("forgotten");
  });

  test("is found just after the executor has started again", () => {
    const world = readyWorld();
    const [a] = world.replicas;
    // A slow replay of several, so that the executor has time to answer two looks before it comes to the last.
    const tickets = Array.from({ length: 6 }, () => write(world, a, { submit: true, workMs: 2 }));
    world.until("they are stable", () => a.driver.scheduler.released === 6);
    a.slowdown = 50;
    a.restartExecutor(0);
    expect(fetch(world, a, tickets.at(-1)).reply.position).toBe(6);
  });

  test("is not refused by the decision that holds it, a fence for it, and its replica's removal", () => {
    const world = readyWorld();
    const [a, , c] = world.replicas;
    // One instance waits for the disk, so that the next holds all three.
    a.diskStalledUntil = world.timeline.now + 50;
    world.clients.write({ via: a });
    world.run(1);
    const ticket = world.clients.write({ via: c, submit: true });
    const keys = [crc32(replyKey("", ticket.requestId))];
    world.run(1);
    c.driver.session.submit({ priority: 0, seal: () => ({ type: "fence", keys }) });
    c.driver.membership.change({ type: "remove", id: "c" }, () => {});
    world.run(1000);
    expect([world.checker.gep, fateOf(ticket.refusal)]).toEqual([2, "unknown"]);
  });

  test("that is not found keeps its request from ever running, and lets the calls beside it through", () => {
    const world = readyWorld();
    const [a, , c] = world.replicas;
    world.network.isolate(c);
    const ticket = world.clients.write({ via: c, submit: true });
    const beside = world.clients.write({ via: c });
    world.run(100);
    expect(fateOf(fetch(world, a, ticket).refusal)).toBe("not-run");
    world.network.mendAmong(world.replicas);
    expect([fateOf(ended(world, ticket).refusal), ended(world, beside).reply.position]).toEqual(["not-run", 1]);
    world.run(500);
    expect(world.checker.gep).toBe(1);
  });
});

test.each(Object.keys(TRIALS))("readiness and the coordinator's role are true through %s", (name) => {
  const world = readyWorld();
  const [a, b] = world.replicas;
  TRIALS[name](world, a, b);
  world.until("all are ready again", () => world.replicas.every(({ driver }) => driver.ready));
  expect(write(world, a).reply).toBeDefined();
});
