import { expect, test } from "vitest";
import { success } from "../../src/execution/call.js";
import { Executor } from "../../src/execution/executor.js";
import { request } from "../scheduling/desk.js";

test("a commit that is merely due waits for a digest to start, and requests do not", () => {
  const done = [];
  let now = 0;
  const machine = {
    commitWouldWait: true,
    load: () => ({ position: 0, forgotten: 0, chunks: [] }),
    run: ({ method }, _circumstances, answer) => answer(done.push(method) && success()),
    settle() {},
    commit: () => done.push("commit"),
  };
  const host = { now: () => now, report() {}, resumeIn() {}, failed: (error) => done.push(error) };
  const executor = new Executor(machine, host, { sharesThread: false });
  const run = (serial, name) =>
    executor.handle([
      { type: "history", version: serial, from: serial, serials: [serial], jobs: [{ ...request(name, 1), serial }] },
      { type: "stable", position: serial },
    ]);

  run(1, "first");
  now = 1000;
  run(2, "second");
  expect(done).toEqual(["first", "second"]);
  machine.commitWouldWait = false;
  now = 2000;
  executor.resume();
  expect(done).toEqual(["first", "second", "commit"]);
});
