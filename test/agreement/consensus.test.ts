// E-GAF on a problem that has nothing to do with requests: agree on the largest number that anyone offers.
import { describe, expect, test } from "vitest";
import { Consensus } from "../../src/agreement/consensus.js";
import { nextRoundOf, Roster } from "../../src/agreement/roster.js";

class Table {
  now = 0;
  nodes = new Map();
  down = new Set();
  drops = () => false;
  #mail = [];

  constructor(size, parameters = () => ({})) {
    const ids = [..."abcde"].slice(0, size);
    const roster = new Roster(ids.map((id, seat) => ({ id, seat, forgotAt: 0 })));
    for (const id of ids) {
      const node = { offer: 0, decisions: [] };
      const isNew = (value) => value > (node.decisions.at(-1) ?? 0);
      const agreement = {
        get: () => (isNew(node.offer) ? node.offer : undefined),
        moreSignificant: Math.max,
        combine: (estimates) => Math.max(...estimates.values()),
        acceptable: () => true,
        excused: () => true,
        early: () => false,
        worthDeciding: (estimates) => [...estimates.values()].some(isNew),
        waiting: () => false,
        resend: () => {},
        ...parameters(id),
      };
      const send = (to, message) => this.#mail.push({ from: id, to, message });
      node.consensus = new Consensus({
        agreement,
        around: {
          self: id,
          roster: () => roster,
          suspects: (peer) => this.down.has(peer),
          elect() {},
          oldest: () => 1,
          congested: () => false,
        },
        outputs: {
          store() {},
          send,
          sendLogged: (to, first, last, wrap) => send(to, wrap(node.decisions.slice(first - 1, last))),
          decide: (value) => node.decisions.push(value),
        },
        stored: { round: 0, decided: 0, accepted: undefined, trusted: true },
        founders: "",
        now: 0,
      });
      this.nodes.set(id, node);
    }
    this.run();
  }

  offer(id, value) {
    this.nodes.get(id).offer = value;
    return this.run();
  }

  run() {
    for (let turn = 0; turn < 40; turn++, this.now += 10) {
      const up = [...this.nodes].filter(([id]) => !this.down.has(id));
      for (const [from, { consensus }] of up) {
        consensus.poll(this.now);
        for (const [to, other] of up) {
          if (to !== from) other.consensus.receiveStatus(from, consensus.status(), consensus.peers.echoFor(to));
        }
        for (let letter = this.#mail.shift(); letter; letter = this.#mail.shift()) {
          if (this.down.has(letter.to) || this.drops(letter.message.body.type, letter.to)) continue;
          this.nodes.get(letter.to).consensus.receive(letter.from, letter.message);
        }
      }
    }
    return this;
  }

  of(field) {
    return [...this.nodes.values()].map((node) => node[field] ?? node.consensus[field]);
  }
}

test("rounds rotate through the seats", () => {
  const voters = ["a", "b", "c"].map((id, seat) => ({ id, seat, forgotAt: 0 }));
  for (let round = 0; round < 40; round++) {
    for (const voter of voters) {
      expect(nextRoundOf(voter, round)).toBeGreaterThan(round);
      expect(new Roster(voters).coordinatorOf(nextRoundOf(voter, round))).toBe(voter.id);
    }
  }
});

test("a round outlives its instance", () => {
  const table = new Table(3).offer("b", 1).offer("c", 2).offer("a", 3);
  expect(table.of("decisions")).toEqual(Array(3).fill([1, 2, 3]));
  expect(table.of("round")).toEqual([1, 1, 1]);
});

test("EXCUSED makes the coordinator wait for a replica, and EARLY ends the wait", () => {
  const table = new Table(3, () => ({
    excused: (replica, estimates) => estimates.has(replica),
    early: (estimates) => [...estimates.values()].includes(100),
  }));
  expect(table.offer("a", 1).offer("b", 2).of("decided")).toEqual([0, 0, 0]);
  expect(table.offer("b", 100).of("decisions")).toEqual(Array(3).fill([100]));
});

test("a value that a majority finds unacceptable is never decided, and its round ends", () => {
  const table = new Table(5, (id) => ({ acceptable: (value) => id === "a" || value !== 13 })).offer("a", 13);
  expect(table.of("decided")).toEqual([0, 0, 0, 0, 0]);
  expect(table.of("round")[0]).toBeGreaterThan(1);
});

// Each fails on the algorithm as printed: npm run simulate:bugs shows it.
describe("Algorithm 1", () => {
  test("line 42: a round lasts until a majority has voted", () => {
    const table = new Table(5).offer("a", 7);
    expect(table.of("decisions")).toEqual(Array(5).fill([7]));
    expect(table.of("round")).toEqual(Array(5).fill(1));
  });

  test("line 31: EARLY does not skip the majority after a round that may have locked a value", () => {
    const table = new Table(3, () => ({ early: () => true }));
    table.drops = (type, to) => to === "b" || type === "vote";
    table.down.add("b");
    table.offer("a", 7);
    expect(table.of("decisions")[2]).toEqual([7]);

    // The next coordinator has an estimate of its own, and has heard nothing of 7.
    table.down = new Set(["a"]);
    table.drops = (type) => ["promise", "decisions", "decision"].includes(type);
    table.offer("b", 9);
    expect(table.of("coordinator")[1]).toBe("b");
    expect(table.of("logged")[1]).toBe(0);
    table.drops = () => false;
    expect(table.run().of("decisions").slice(1)).toEqual(Array(2).fill([7, 9]));
  });
});
