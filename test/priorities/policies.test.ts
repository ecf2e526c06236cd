import fc from "fast-check";
import { expect, test } from "vitest";
import {
  byClient,
  byMethod,
  combine,
  declaredBy,
  earliestDeadlineFirst,
  fifo,
} from "../../src/priorities/policies/transform.js";
import { byVisit, mergeVisits } from "../../src/priorities/policies/visits.js";

function call({ headers = {}, ...fields } = {}) {
  const header = (key) => headers[key];
  return { method: "/shop.Shop/Search", clientId: "ana", now: 1000, timeoutMs: 500, header, ...fields };
}

const chain = (...policies) => combine(policies, 5, (error) => expect.unreachable(String(error)));

test("the last policy with an opinion wins, and a rank leaves the priority alone", () => {
  const urgencyOf = chain(
    byMethod({ "shop.Shop": 6, "shop.Shop/Reprice": 9 }),
    byClient((id) => (id === "vip" ? 1 : undefined)),
    earliestDeadlineFirst(),
  );
  expect(urgencyOf(call())).toEqual({ priority: 6, rank: 1500 });
  expect(urgencyOf(call({ method: "/shop.Shop/Reprice", timeoutMs: 0.5 }))).toEqual({ priority: 9, rank: 1001 });
  expect(urgencyOf(call({ method: "/shop.Shop/Reprice", clientId: "vip" })).priority).toBe(1);
  expect(urgencyOf(call({ method: "/other.Service/Search" })).priority).toBe(5);
  expect(chain(earliestDeadlineFirst(), fifo(5))(call())).toEqual({ priority: 5, rank: 0 });
});

test("only a trusted client declares its priority, and its mistakes are refused", () => {
  const urgencyOf = chain(declaredBy(["web"]));
  const declaring = (clientId, value) => call({ clientId, headers: { "eropsar-priority": value } });
  expect(urgencyOf(declaring("web", "2")).priority).toBe(2);
  expect(urgencyOf(declaring("ana", "2")).priority).toBe(5);
  expect(urgencyOf(call({ clientId: "web" })).priority).toBe(5);
  for (const bad of ["0", "10", "", "1.0"]) expect(() => urgencyOf(declaring("web", bad))).toThrow("from 1 to 9");
});

test.each([
  () => JSON.parse("{"),
  () => ({ priority: 0 }),
  () => ({ priority: "1" }),
  () => ({ priority: 1, rank: -1 }),
  () => ({ rank: 2 ** 53 }),
  () => 1,
  () => Promise.reject(new Error("late")),
  (_call, soFar) => Object.assign(soFar, { priority: 0 }),
])("a faulty policy is reported and passed over: %s", (faulty) => {
  const failures = [];
  const urgencyOf = combine([fifo(3), faulty, earliestDeadlineFirst()], 5, (_error, index) => failures.push(index));
  expect(urgencyOf(call())).toEqual({ priority: 3, rank: 1500 });
  expect(failures).toEqual([1]);
});

test("a visit sinks while it browses, is high for good once it buys, and starts afresh after a long silence", () => {
  const visits = new Map();
  const settings = { highMs: 100, mediumMs: 200, idleMs: 5000, buying: ["shop.Shop/AddToCart"] };
  const book = { get: (id) => visits.get(id), note: (id, visit) => visits.set(id, visit) };
  const urgencyOf = chain(byVisit({ ...settings, high: 2, medium: 4, low: 8 }, book));
  const at = (now, fields) => urgencyOf(call({ now, ...fields })).priority;
  expect([0, 99, 100, 299, 300, 4000, 8000].map((now) => at(now))).toEqual([2, 2, 4, 4, 8, 8, 8]);
  expect(at(8000, { headers: { "eropsar-visit-id": "other" } })).toBe(2);
  expect(at(8000, { clientId: "" })).toBe(5);
  expect([at(8001, { method: "/shop.Shop/AddToCart" }), at(12_000), at(16_000)]).toEqual([2, 2, 2]);
  expect([at(30_000), at(30_100)]).toEqual([2, 4]);
});

test("notes on a visit give the same result in either order and when repeated", () => {
  const visit = fc
    .tuple(fc.nat(50), fc.nat(20), fc.boolean())
    .map(([startedAt, length, buyer]) => ({ startedAt, seenAt: startedAt + length, buyer }));
  fc.assert(
    fc.property(visit, visit, (a, b) => {
      const merged = mergeVisits(a, b, 10);
      expect(mergeVisits(b, a, 10)).toEqual(merged);
      expect(mergeVisits(merged, b, 10)).toEqual(merged);
    }),
  );
});
