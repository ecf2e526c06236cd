import { expect, test } from "vitest";
import { decode, encode } from "../../src/base/codec.js";
import { checkpointCodec } from "../../src/scheduling/codecs.js";
import { Schedule } from "../../src/scheduling/schedule.js";
import { Desk, request } from "./desk.js";

test("priority order: by priority, then by rank, then by arrival", () => {
  const add = [
    request("a", 5),
    request("b", 5, { rank: 9 }),
    request("c", 1),
    request("d", 5),
    request("e", 5, { rank: 3 }),
  ];
  expect(new Desk().decide({ add }).unstable).toEqual(["c", "a", "d", "e", "b"]);
});

test("without interruption the first request keeps its place", () => {
  const desk = new Desk({ interrupt: false }).decide({ add: [request("low", 9), request("lower", 9)] });
  expect(desk.decide({ add: [request("urgent", 1)] }).unstable).toEqual(["low", "urgent", "lower"]);
});

test("termination: a request that hangs is removed at its deadline, and undone", () => {
  const desk = new Desk().decide({ add: [request("hangs", 1, { timeoutMs: 100 }), request("next", 5)] });
  expect(desk.decide({ clock: 99 }).running).toBe("hangs");
  expect(desk.decide({ clock: 100 }).state).toEqual(["next"]);
  expect(desk.removed).toEqual(["hangs: deadline"]);
});

test("a request that becomes stable in the decision that passes its deadline stays", () => {
  const desk = new Desk().decide({ add: [request("just in time", 5, { timeoutMs: 100 })] }).finish();
  desk.decide({ gep: 1, clock: 500, add: [{ type: "cancel", sequence: 2 }] });
  expect([desk.replies, desk.removed]).toEqual([["1 just in time"], []]);
});

test("a full queue sheds its least urgent request, and never one of ours", () => {
  const desk = new Desk({ queueRequests: 2 }).decide({ add: [request("a", 9), request("b", 9), request("audit", 10)] });
  desk.decide({ add: [request("c", 9), request("urgent", 1), request("admin", 0)] });
  expect(desk.removed).toEqual(["c: queueFull", "b: queueFull"]);
  expect(desk.unstable).toEqual(["admin", "urgent", "a", "audit"]);
});

test("one client cannot fill its class's queue", () => {
  const greedy = (name, priority = 5) => request(name, priority, { clientId: "greedy" });
  const add = [greedy("a"), greedy("b"), greedy("c"), greedy("urgent", 1), request("other", 5, { clientId: "modest" })];
  expect(new Desk({ queuePerClient: 2 }).decide({ add }).removed).toEqual(["c: clientShare"]);
});

test("the starvation guard promotes one request at a time, behind the urgent ones that are there", () => {
  const starving = (name) => request(name, 9, { promoteAfterMs: 50 });
  const desk = new Desk().decide({ add: [starving("x"), starving("y"), request("urgent", 1), request("usual", 5)] });
  expect(desk.decide({ clock: 50, add: [request("later", 1)] }).unstable).toEqual([
    "urgent",
    "x",
    "later",
    "usual",
    "y",
  ]);
  expect(desk.finish(2).decide({ gep: 2, clock: 51 }).unstable).toEqual(["later", "y", "usual"]);
});

test("the starvation guard counts displacements", () => {
  const desk = new Desk().decide({ add: [request("low", 9, { promoteAfterDisplacements: 2 })] });
  desk
    .decide({ add: [request("one", 1)] })
    .finish()
    .decide({ gep: 1 });
  desk
    .decide({ add: [request("two", 1)] })
    .finish()
    .decide({ gep: 2 });
  expect(desk.decide({ add: [request("three", 1)] }).unstable).toEqual(["low", "three"]);
});

test("a report is clipped by the insertions that came after it", () => {
  const desk = new Desk().decide({ add: [request("a", 1), request("b", 9), request("c", 9)] });
  const { instance } = desk.schedule;
  desk.decide({ add: [request("d", 9)] });
  expect(desk.schedule.clip(instance, 3)).toBe(3);
  desk.decide({ add: [request("e", 5)] });
  expect(desk.schedule.clip(instance, 3)).toBe(1);
  expect(desk.schedule.clip(desk.schedule.instance, 3)).toBe(3);
});

test("a checkpoint survives its encoding", () => {
  const { name: _, ...waiting } = request("a", 9, { clientId: "ann" });
  const checkpoint = new Desk().decide({ add: [waiting], clock: 12 }).schedule.checkpoint();
  expect(new Schedule(decode(checkpointCodec, encode(checkpointCodec, checkpoint))).checkpoint()).toEqual(checkpoint);
});
