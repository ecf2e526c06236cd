import fc from "fast-check";
import { expect, test } from "vitest";
import { violationsIn } from "./checker.js";

const NEVER = Infinity;
const read = (start, end, found) => ({ key: "x", kind: "read", start, end, found });
const write = (start, end, value, found) => ({ key: "x", kind: "write", start, end, value, found });
const cas = (start, end, expected, value, found) => ({ key: "x", kind: "cas", start, end, expected, value, found });

test.each(
  Object.entries({
    "a stale read": [write(0, 1, "a", ""), write(2, 3, "b", "a"), read(4, 5, "a")],
    "a lost write": [write(0, 1, "a", ""), read(2, 3, "")],
    "a read of what was rolled back": [write(0, 9, "a", "b"), read(1, 2, "a"), write(3, 4, "b", "")],
    "a read of what nobody wrote": [read(0, 1, "a")],
    "a read from the future": [read(0, 1, "a"), write(2, 3, "a", "")],
    "new, then old, during one write": [write(0, 9, "a", ""), read(1, 2, "a"), read(3, 4, "")],
    "two winners of one compare-and-set": [cas(0, 5, "", "a", ""), cas(0, 5, "", "b", "")],
    "a failed compare-and-set that stored": [cas(0, 1, "z", "a", ""), read(2, 3, "a")],
    "a retry that ran again at once": [write(0, 5, "a", "a")],
    "an unknown write that ran twice": [write(0, NEVER, "a"), write(1, 2, "b", "a"), read(3, 4, "a")],
    "an unknown write seen before it began": [read(0, 1, "a"), write(2, NEVER, "a")],
    "an unknown compare-and-set that cannot have matched": [cas(0, NEVER, "z", "a"), read(1, 2, "a")],
  }),
)("rejects %s", (_name, history) => {
  expect(violationsIn(history)).toMatchObject([{ key: "x" }]);
});

test.each(
  Object.entries({
    "calls that overlap, in the other order": [write(0, 5, "a", "b"), write(1, 4, "b", ""), read(6, 7, "a")],
    "an unknown write that never ran": [write(0, NEVER, "a"), read(1, 2, "")],
    "an unknown write that ran long after": [write(0, NEVER, "a"), write(1, 2, "b", ""), read(90, 91, "a")],
    "an unknown write seen only by an unknown call": [write(0, NEVER, "a"), cas(1, NEVER, "a", "b"), read(2, 3, "b")],
  }),
)("accepts %s", (_name, history) => {
  expect(violationsIn(history)).toEqual([]);
});

const apply = (value, call) =>
  call.kind === "write" || (call.kind === "cas" && call.expected === value) ? call.value : value;

/** Tries every order, straight from the definition. */
function bruteForce(calls, values = { x: "", y: "" }) {
  if (calls.every(({ end }) => end === NEVER)) return true;
  return calls.some((call) => {
    if (calls.some(({ end }) => end < call.start)) return false;
    if (call.end !== NEVER && call.found !== values[call.key]) return false;
    const rest = calls.filter((other) => other !== call);
    return bruteForce(rest, { ...values, [call.key]: apply(values[call.key], call) });
  });
}

test("agrees with brute force on small histories", () => {
  const value = fc.constantFrom("", "", "a", "b");
  const call = fc
    .record({
      key: fc.constantFrom("x", "x", "x", "y"),
      kind: fc.constantFrom("read", "write", "write", "cas"),
      value,
      expected: value,
      found: value,
      start: fc.nat(8),
      length: fc.constantFrom(0, 1, 3, 6, NEVER, NEVER),
    })
    .map(({ length, ...fields }) => ({ ...fields, end: fields.start + length }));
  const verdicts = { true: 0, false: 0 };
  const agrees = (history) => {
    const linearizable = bruteForce(history);
    verdicts[linearizable]++;
    return linearizable === (violationsIn(history).length === 0);
  };
  fc.assert(fc.property(fc.array(call, { minLength: 3, maxLength: 7 }), agrees), { numRuns: 10_000 });
  expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(1000);
});

test("finds the one stale read among 20,000 overlapping calls with unknown outcomes", () => {
  const history = [];
  let value = "";
  for (let at = 0; at < 20_000; at++) {
    const [start, end] = [at - (at % 7), at % 50 === 0 ? NEVER : at + (at % 5)];
    history.push([read(start, end, value), write(start, end, `${at}`, value)][at % 3 === 0 ? 0 : 1]);
    if (at % 100 !== 0) value = apply(value, history[at]);
  }
  expect(violationsIn(history)).toEqual([]);
  const stale = read(15_000, 15_001, "14902");
  expect(violationsIn([...history, stale])[0].next).toContain(stale);
});

test("a search that outgrows its bound gives no verdict", () => {
  const reads = Array.from({ length: 16 }, () => read(0, 1, ""));
  expect(() => violationsIn([...reads, read(2, 3, "a")], 1000)).toThrow("no verdict");
});
