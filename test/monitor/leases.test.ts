import { expect, test } from "vitest";
import { Domain, hostBoundMs } from "../../src/monitor/domain/domain.js";
import { seeded } from "../detection/seeded.js";

const TIMING = { periodMs: 100, leaseMs: 1200, guardMs: 200 };

/** Hosts with drifting clocks, each running one fenced process whenever it may, and a watchdog that is `lateMs` late. */
class World {
  now = 0;
  verdicts = [];
  falseVerdicts = [];
  sends = [];
  /** "a>b" drops what a sends to b. */
  cut = new Set();
  delayMs = () => 1;
  hosts = new Map();
  #inFlight = [];
  #arrivals = new Map();

  constructor(ids, random = seeded(0), lateMs = 0) {
    this.lateMs = lateMs;
    for (const id of ids) {
      const [rate, offset] = [1 + (random() - 0.5) / 100, 1e6 * random()];
      const table = { version: 1, records: [] };
      this.hosts.set(id, { id, clock: () => offset + this.now * rate, table, pausedUntil: 0, killAt: 0 });
    }
  }

  start(id) {
    const host = this.hosts.get(id);
    host.running = undefined;
    this.#inFlight = this.#inFlight.filter(({ from }) => from !== id);
    for (const other of this.hosts.values()) if (other !== host) other.domain?.restarted(id);
    const options = { ...TIMING, id, hosts: [...this.hosts.keys()], firstSession: 1 + this.now };
    const outputs = {
      send: (to, message) => this.#send(id, to, message),
      emit: ({ type, entity }) => {
        if (type !== "failure" || !entity.includes("/")) return;
        const [owner, name] = entity.split("/");
        this.verdicts.push({ by: id, entity, at: this.now });
        if (this.hosts.get(owner).running === name) this.falseVerdicts.push(entity);
      },
      beats: () => [],
      table: () => host.table,
      renew: (until) => {
        host.killAt = until;
      },
      fence: () => {
        host.running = undefined;
      },
    };
    host.domain = new Domain(options, outputs, host.clock());
  }

  run(durationMs) {
    for (const stop = this.now + durationMs; this.now < stop; this.now += 5) {
      const hosts = [...this.hosts.values()];
      for (const host of hosts) if (host.clock() >= host.killAt + this.lateMs) host.running = undefined;
      const awake = hosts.filter((host) => host.domain && host.pausedUntil <= this.now);
      const isDue = ({ to, at }) => at <= this.now && awake.includes(to);
      const due = this.#inFlight.filter(isDue);
      this.#inFlight = this.#inFlight.filter((packet) => !isDue(packet));
      for (const { from, to, run, message } of due) if (to.domain === run) run.receive(from, message, to.clock());
      for (const host of awake) {
        this.#keepProcess(host);
        host.domain.tick(host.clock());
      }
    }
  }

  membersSeenBy(id) {
    const { domain, clock } = this.hosts.get(id);
    return domain.members(clock()).join("");
  }

  #keepProcess(host) {
    if (host.running || !host.domain.holdsLease(host.clock())) return;
    const serial = host.table.version + 1;
    const ended = host.table.records.slice(-3).map((record) => ({ ...record, state: "failed" }));
    host.running = `p${serial}`;
    host.table = {
      version: serial,
      records: [...ended, { serial, name: host.running, fenced: true, state: "correct" }],
    };
  }

  /** As the channel does, keeps order and delivers only to the run of the receiver that it was sent to. */
  #send(from, id, message) {
    const link = `${from}>${id}`;
    const to = this.hosts.get(id);
    this.sends.push({ from, at: this.now });
    if (this.cut.has(link) || !to.domain) return;
    const at = Math.max(this.#arrivals.get(link) ?? 0, this.now + this.delayMs());
    this.#arrivals.set(link, at);
    this.#inFlight.push({ from, to, run: to.domain, message, at });
  }
}

function joined(order) {
  const world = new World([...order].sort());
  for (const id of order) {
    world.start(id);
    world.run(1000);
  }
  return world;
}

function storm(seed, lateMs) {
  const random = seeded(seed);
  const ids = [..."abcde".slice(0, 2 + (seed % 4))];
  const pick = () => ids[Math.floor(random() * ids.length)];
  const world = new World(ids, random, lateMs);
  world.delayMs = () => (random() < 0.01 ? 2500 * random() : 20 * random());
  for (const id of ids) world.start(id);
  for (let fault = 0; fault < 30; fault++) {
    const [dice, victim] = [random(), pick()];
    if (dice < 0.2) world.hosts.get(victim).pausedUntil = world.now + 2500 * random();
    else if (dice < 0.3) world.start(victim);
    else if (dice < 0.5) for (const other of ids) world.cut.add(`${victim}>${other}`);
    else if (dice < 0.75) world.cut.add(`${victim}>${pick()}`);
    else world.cut.clear();
    world.run(1500 * random());
  }
  world.cut.clear();
  world.delayMs = () => 1;
  world.run(5000);
  return world;
}

test("no running process is declared failed under pauses, restarts, partitions, delay and drift", () => {
  let verdicts = 0;
  for (let seed = 1; seed <= 40; seed++) {
    const world = storm(seed, TIMING.guardMs - 50);
    expect(world.falseVerdicts, `seed ${seed}`).toEqual([]);
    const orders = new Set([...world.hosts.keys()].map((id) => world.membersSeenBy(id)));
    expect(
      [...orders].map((order) => order.length),
      `seed ${seed}`,
    ).toEqual([world.hosts.size]);
    verdicts += world.verdicts.length;
  }
  expect(verdicts).toBeGreaterThan(300);
});

test("a watchdog that is later than the guard does cause false verdicts", () => {
  expect([1, 2, 3, 5, 6, 7].flatMap((seed) => storm(seed, TIMING.guardMs + 300).falseVerdicts)).not.toEqual([]);
});

test("a frozen leader's process is declared failed within the bound, and the lead passes in joining order", () => {
  const world = joined("bdeca");
  // The first majority gets its leases together, in any order.
  const order = world.membersSeenBy("a");
  expect(order).toMatch(/^[bde]{3}ca$/);
  const [leader, rest] = [order[0], order.slice(1)];
  const frozenAt = world.now;
  world.hosts.get(leader).pausedUntil = frozenAt + 3000;
  world.run(hostBoundMs(TIMING));
  expect(world.verdicts.map(({ by }) => by).sort()).toEqual([...rest].sort());
  expect(world.membersSeenBy("a")).toBe(rest);
  world.run(3000);
  expect(world.membersSeenBy("a")).toBe(rest + leader);
});

test("each host sends in its own slot, after the leader and in joining order", () => {
  const world = joined("bca");
  const order = [...world.membersSeenBy("a")];
  const opening = world.sends.findLast(({ from, at }) => from === order[0] && at < world.now - 200).at;
  const slots = order.map((id) => world.sends.find(({ from, at }) => from === id && at >= opening).at - opening);
  expect(slots.map((offsetMs) => Math.floor(offsetMs / (TIMING.periodMs / 3)))).toEqual([0, 1, 2]);
});

test("one broken link fences nobody", () => {
  const world = joined("abc");
  const order = world.membersSeenBy("b");
  world.cut = new Set(["a>b", "b>a"]);
  world.run(10_000);
  expect([world.verdicts, world.membersSeenBy("b")]).toEqual([[], order]);
});

test("a grant from before a reboot is no lease, although the clock has started again", () => {
  const world = joined("abc");
  const rebootedAt = world.now;
  world.hosts.get("a").clock = () => world.now - rebootedAt;
  // The channel's handshake lets the others speak first.
  world.cut = new Set(["a>b", "a>c"]);
  world.start("a");
  world.run(200);
  world.cut.clear();
  world.run(1000);
  world.cut = new Set(["a>b", "a>c"]);
  world.run(3000);
  expect(world.verdicts.length).toBeGreaterThan(0);
  expect(world.falseVerdicts).toEqual([]);
});
