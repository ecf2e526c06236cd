import { describe, expect, test } from "vitest";
import { OrderAgreement } from "../../src/scheduling/order-agreement.js";
import { Desk, RULES, request } from "./desk.js";

/** A coordinator whose first request, of priority 9, ran for `ranMs` before an urgent one overtook it and ended. */
function afterOvertaking(ranMs) {
  const desk = new Desk();
  const order = new OrderAgreement(desk.schedule, undefined, RULES, undefined, 0);
  const decide = (now, decision) => {
    desk.decide(decision);
    order.decided(now);
  };
  decide(0, { add: [request("low", 9)] });
  decide(ranMs, { add: [request("urgent", 1)] });
  desk.finish();
  decide(ranMs + 1, { gep: 1 });
  const proposesAtOnce = (now, priority = 1) => {
    const first = desk.schedule.sequenceOf("a") + 1;
    const batch = { origin: "a", session: 7, first, submissions: [request("next", priority)] };
    return order.early(new Map([["a", batch]]), now);
  };
  return { decide, proposesAtOnce };
}

describe("before it displaces work that has just started, the coordinator", () => {
  test("waits a moment for reports on it", () => {
    const { proposesAtOnce } = afterOvertaking(10);
    expect([proposesAtOnce(12), proposesAtOnce(30)]).toEqual([false, true]);
  });

  test("does not wait for a request that has proved slow", () => {
    expect(afterOvertaking(100).proposesAtOnce(102)).toBe(true);
  });

  test("waits for a quick request that stands before the slow one", () => {
    const { decide, proposesAtOnce } = afterOvertaking(100);
    decide(102, { add: [request("middle", 5)] });
    expect([proposesAtOnce(103, 1), proposesAtOnce(103, 7)]).toEqual([false, true]);
  });

  test("waits again once that proof is old, since a stall may have been the cause", () => {
    const { decide, proposesAtOnce } = afterOvertaking(100);
    decide(102, { add: [request("urgent", 1)] });
    decide(2000, { gep: 2 });
    expect(proposesAtOnce(2001)).toBe(false);
  });
});
