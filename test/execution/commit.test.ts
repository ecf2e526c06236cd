import { describe, expect, test } from "vitest";
import { encode } from "../../src/base/codec.js";
import { Executor } from "../../src/execution/executor/executor.js";
import { callCodec, DIGEST, success } from "../../src/wire/call.js";

/** An executor on a machine that only notes what it is told to do, and on a clock that the test moves. */
function notingExecutor(options = {}) {
  const done = [];
  const clock = { now: 0 };
  const machine = {
    load: () => ({ position: 0, forgotten: 0, chunks: [] }),
    run: ({ method }, _circumstances, answer) => answer(done.push(method) && success()),
    undo: () => done.push("undo"),
    kept: { canSetAside: (method) => method === "costly", keeps: () => false, forget() {} },
    settle() {},
    commit: () => done.push("commit"),
  };
  const host = { now: () => clock.now, report() {}, resumeIn() {}, failed: (error) => done.push(error) };
  const executor = new Executor(machine, host, { sharesThread: false, ...options });
  const at = (now, ...commands) => {
    clock.now = now;
    executor.handle(commands);
    return done.splice(0);
  };
  return at;
}

const job = (serial, method, priority = 1) => ({
  serial,
  priority,
  body: encode(callCodec, { method, requestId: "", floor: undefined, metadata: [], messages: [] }),
});
const history = (from, ...jobs) => ({ type: "history", version: 1, from, serials: jobs.map((j) => j.serial), jobs });
const stable = (position) => ({ type: "stable", position });

test("a commit that is merely due waits for a digest to start, and requests do not", () => {
  const at = notingExecutor();
  expect(at(0, history(1, job(1, DIGEST)), stable(1))).toEqual([DIGEST, "commit"]);
  expect(at(0, history(2, job(2, "first")), stable(2))).toEqual(["first"]);
  expect(at(1000, history(3, job(3, "second")), stable(3))).toEqual(["second"]);
  expect(at(1500, { type: "commit", position: 3, priority: 1 })).toEqual([]);
  expect(at(2000, { type: "digestStarted", position: 1 })).toEqual(["commit"]);
});

describe("a request that has cost a writer", () => {
  const costly = job(1, "costly", 9);
  const backOff = { type: "backOff", serial: 1, quietMs: 200, inDatabase: true };

  test("starts after a quiet time, which each more urgent request begins anew", () => {
    const at = notingExecutor();
    expect(at(0, backOff, history(1, costly))).toEqual([]);
    expect(at(150, history(1, job(2, "urgent"), costly), stable(1))).toEqual(["urgent"]);
    expect(at(349)).toEqual(["commit"]);
    expect(at(350)).toEqual(["costly"]);
  });

  test("does not wait if it was busy outside SQL, unless it cannot run aside", () => {
    const computed = { ...backOff, inDatabase: false };
    expect(notingExecutor()(0, computed, history(1, costly))).toEqual(["costly"]);
    expect(notingExecutor()(0, computed, history(1, job(1, "processor", 9)))).toEqual([]);
  });

  test("does not wait once nothing can overtake it", () => {
    expect(notingExecutor()(0, backOff, history(1, costly), stable(1))).toEqual(["costly"]);
    expect(notingExecutor()(0, backOff, history(1, costly, job(2, "urgent")))).toEqual(["costly", "urgent"]);
  });
});

test("a careful executor commits each stable request by itself, and does not wait for the others", () => {
  const jobs = ["a", "b", "c", "d"].map((name, index) => job(index + 1, name));
  expect(notingExecutor({ careful: true })(0, history(1, ...jobs), stable(2)).join(" ")).toBe("a commit b commit c d");
});
