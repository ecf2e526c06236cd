import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { ReadPool } from "../../src/execution/reading/read-pool.js";
import { success } from "../../src/wire/call.js";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

/** A pool whose lanes answer only when they are told to, and each run the oldest read that they have. */
function fakePool({ opens = () => true } = {}) {
  const lanes = [];
  const pool = new ReadPool((events) => {
    const reads = new Map();
    const finish = () => {
      for (const id of reads.keys()) events.answer(id, success(), 0.1);
      reads.clear();
    };
    const number = lanes.push({ reads, finish });
    return {
      get isOpen() {
        return opens(number);
      },
      send: ({ type, id, call }) => (type === "read" ? reads.set(id, call.method) : reads.delete(id)),
      running: () => reads.keys().next().value,
    };
  });
  const read = (...methods) => methods.map((method) => pool.read({ method }, { priority: 5 }, () => {}));
  return { lanes, read, held: () => lanes.map(({ reads }) => [...reads.values()]) };
}

test("a read that holds its lane soon lets other methods by", () => {
  const { read, held } = fakePool();
  read("Report", "Get");
  vi.advanceTimersByTime(45);
  expect(held()).toEqual([["Report"], ["Get"]]);
});

test("reads stay behind a slow one until the other lane's process has loaded the service", () => {
  let loaded = false;
  const { read, held } = fakePool({ opens: (lane) => lane === 1 || loaded });
  read("Report", "Get");
  vi.advanceTimersByTime(200);
  expect(held()).toEqual([["Report", "Get"], []]);
  loaded = true;
  vi.advanceTimersByTime(25);
  expect(held()).toEqual([["Report"], ["Get"]]);
});

test.each([
  [80, 1],
  [300, 2],
])("after a hold of %i ms among reads of one quick method, there are %i threads", (heldMs, threads) => {
  const { lanes, read } = fakePool();
  read("Get");
  lanes[0].finish();
  read("Get", "Get");
  vi.advanceTimersByTime(heldMs);
  expect(lanes).toHaveLength(threads);
});
