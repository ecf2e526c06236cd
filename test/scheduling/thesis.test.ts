// The cases of the EROPSAR thesis (Aragão, 2003). Priorities are ours: 1 is the highest.
import { describe, expect, test } from "vitest";
import { decodeState } from "../system/simulation/machine.js";
import { readyWorld } from "../system/simulation/world.js";
import { Desk, request } from "./desk.js";

const settle = (world) => {
  world.until("all calls end", () => world.clients.open === 0);
  world.run(3000);
};
const timesRun = (replica, call) => replica.performed.filter((number) => number === call.number).length;
const hashes = (replicas) => new Set(replicas.map(({ state }) => state.current.hash));

describe("in a group", () => {
  test("Table 3.1, non-triviality: no conflict-free request is undone", () => {
    const world = readyWorld();
    const via = world.coordinator;
    const write = (priority, workMs) => world.clients.write({ via, priority, workMs });
    const r1 = write(2, 30);
    world.run(5);
    const [r2, r3, r4] = [write(4, 10), write(3, 10), write(5, 200)];
    world.run(100);
    const r5 = write(1, 10);
    settle(world);

    expect([r1, r3, r2, r5, r4].map(({ reply }) => reply.position)).toEqual([1, 2, 3, 4, 5]);
    for (const replica of world.replicas) {
      expect([r1, r3, r2, r5, r4].map((call) => timesRun(replica, call))).toEqual([1, 1, 1, 1, 2]);
    }
  });

  test("Figure 2.4, total order: an urgent request that reaches one replica before and one after a completion", () => {
    const world = readyWorld();
    const [p, , q] = world.replicas;
    const r = world.clients.write({ via: p, priority: 9, workMs: 50 });
    world.run(20);
    world.network.drops = (_from, to) => to === q;
    const urgent = world.clients.write({ via: p, priority: 1, workMs: 5 });
    world.run(100);
    expect(q.driver.scheduler.lep).toBe(1);
    expect(q.performed).toEqual([r.number]);

    world.network.drops = undefined;
    settle(world);
    expect([urgent.reply.position, r.reply.position]).toEqual([1, 2]);
    expect(q.performed).toEqual([r.number, urgent.number, r.number]);
    expect(hashes(world.replicas).size).toBe(1);
  });

  test("Figure 2.5, total order: an urgent request that finds one replica finished and the others at work", () => {
    const world = readyWorld();
    const [q, ...slow] = world.replicas;
    for (const replica of slow) replica.slowdown = 20;
    const r = world.clients.write({ via: q, priority: 9, workMs: 10 });
    world.run(50);
    expect([q, ...slow].map(({ driver }) => driver.scheduler.lep)).toEqual([1, 0, 0]);
    expect(r.reply).toBeUndefined();

    const urgent = world.clients.write({ via: q, priority: 1, workMs: 1 });
    settle(world);
    expect([urgent.reply.position, r.reply.position]).toEqual([1, 2]);
    expect(hashes(world.replicas).size).toBe(1);
  });

  test("Figure 3.4, uniform agreement: no inconsistent reply when the fastest replica dies", () => {
    const world = readyWorld();
    const [fastest, ...others] = world.replicas;
    for (const replica of others) replica.slowdown = 20;
    const r = world.clients.write({ via: fastest, priority: 4, workMs: 50, tries: 50 });
    world.run(100);
    expect(fastest.driver.scheduler.lep).toBe(1);
    expect(r.reply).toBeUndefined();

    fastest.crash();
    const urgent = world.clients.write({ via: others[0], priority: 3, workMs: 1 });
    settle(world);
    // The only reply that its caller ever gets is the one that follows the urgent request.
    expect(urgent.reply.position).toBe(1);
    expect(decodeState(r.reply.outcome.messages[0])).toEqual(world.checker.model.states[2]);
    expect(hashes(others).size).toBe(1);
  });
});

describe("on two replicas that are at different points", () => {
  /** Three stable requests and an unstable one of priority 9, of which the replica has finished `lep`. */
  const replicaAt = (lep) =>
    new Desk()
      .decide({ add: [request("11/R1", 1), request("50/R1", 2), request("50/R2", 2), request("11/R2", 9)] })
      .finish(lep)
      .decide({ gep: 3 });

  test("Figure 4.6: a request goes before waiting ones, and nothing is interrupted", () => {
    for (const lep of [0, 1]) {
      const desk = new Desk()
        .decide({ add: [request("11/R1", 1), request("50/R1", 2), request("11/R2", 9)] })
        .finish(lep);
      desk.decide({ gep: 1, add: [request("50/R2", 2)] });
      expect(desk.unstable).toEqual(["50/R1", "50/R2", "11/R2"]);
      expect(desk.finish(4 - lep).runs).toEqual(["11/R1", "50/R1", "50/R2", "11/R2"]);
    }
  });

  test("Figure 4.7: the running request is interrupted, but a stable one is never overtaken", () => {
    const [one, two] = [replicaAt(3), replicaAt(2)];
    expect([one.running, two.running]).toEqual(["11/R2", "50/R2"]);
    for (const desk of [one, two]) desk.decide({ add: [request("50/R3", 1)] });
    expect([one.running, two.running]).toEqual(["50/R3", "50/R2"]);
    expect(one.finish(2).state).toEqual(["11/R1", "50/R1", "50/R2", "50/R3", "11/R2"]);
    expect(two.finish(3).runs).toEqual(one.state);
  });

  test("Figure 4.8: a finished request that is not stable is rolled back", () => {
    const [one, two] = [replicaAt(4), replicaAt(2)];
    for (const desk of [one, two]) desk.decide({ add: [request("50/R3", 1)] });
    expect(one.state).toEqual(["11/R1", "50/R1", "50/R2", "50/R3"]);
    expect(one.replies).toEqual(["1 11/R1", "2 50/R1", "3 50/R2"]);
    expect(two.running).toBe("50/R2");
    expect(one.finish(2).state).toEqual(two.finish(3).state);
  });
});

// Each fails on the algorithm as printed: npm run simulate:bugs shows it.
describe("Algorithm 7", () => {
  test("line 15: an idle replica rolls back too", () => {
    const desk = new Desk().decide({ add: [request("low", 9)] }).finish();
    expect(desk.running).toBeUndefined();
    expect(desk.decide({ add: [request("urgent", 1)] }).state).toEqual(["urgent"]);
  });

  test("lines 11 to 18: with LEP past GEP, an insertion at LEP+1 interrupts", () => {
    const desk = new Desk().decide({ add: [request("first", 1), request("low", 9)] }).finish();
    expect(desk.decide({ add: [request("urgent", 2)] }).state).toEqual(["first", "urgent"]);
    expect(desk.runs).toEqual(["first", "low", "urgent"]);
  });

  test("line 23: the next to run is the one after LEP, not the one just inserted", () => {
    const desk = new Desk().decide({ add: [request("first", 1), request("second", 1)] });
    desk.decide({ add: [request("third", 5)] });
    expect(desk.finish(3).runs).toEqual(["first", "second", "third"]);
  });

  test("line 6: positions keep their numbers after garbage collection", () => {
    const desk = new Desk().decide({ add: [request("first", 5), request("second", 5)] }).finish(2);
    desk.decide({ gep: 1 });
    desk.scheduler.collect(1);
    desk.decide({ add: [request("third", 5)] }).finish();
    expect(desk.decide({ gep: 3 }).replies).toEqual(["1 first", "2 second", "3 third"]);
  });
});
