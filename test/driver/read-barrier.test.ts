import { expect, test } from "vitest";
import { Roster } from "../../src/agreement/roster.js";
import { ReadBarrier } from "../../src/driver/read-barrier.js";

test("a replica that regains its vote while it asks counts itself, so it and one peer are a majority", () => {
  const members = ["a", "b", "c"].map((id, seat) => ({ id, seat }));
  const consensus = { voting: false, logged: 7, decided: 7 };
  const barrier = new ReadBarrier({
    consensus,
    settings: { self: { id: "a" } },
    schedule: { members, roster: new Roster(members), history: { gep: 5 } },
    session: { open: true },
    outbox: { whenDurable: (action) => action() },
    host: { wake() {} },
    broadcast() {},
  });
  const passed = [];
  barrier.wait((gep) => passed.push(gep));
  barrier.step(0);
  barrier.probed("b", 1, 7);
  barrier.step(1);
  expect(passed).toEqual([]);

  consensus.voting = true;
  barrier.step(2);
  expect(passed).toEqual([5]);
});
