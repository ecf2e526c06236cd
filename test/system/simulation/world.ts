import { EventuallyStrongDetector } from "../../../src/detection/eventually-strong.js";
import { Checker, demand } from "./checker.js";
import { Clients } from "./clients.js";
import { Network } from "./network.js";
import { Random } from "./random.js";
import { Replica } from "./replica.js";
import { Timeline } from "./timeline.js";

export const CALM = {
  loss: 0,
  duplication: 0,
  reordering: 0,
  latencyMs: 0.2,
  syncMs: 0.2,
  threadMs: 0.05,
  encodes: false,
};

export const TUNING = {
  heartbeatMs: 50,
  timeoutMs: 250,
  timerGrainMs: 1,
  checkpointBytes: 2 ** 30,
  retainedInstances: 1000,
  rules: { queueRequests: 1000, queueBytes: 2 ** 20, queuePerClient: 1000, interrupt: true },
  guard: { promoteAfterMs: 0, promoteAfterDisplacements: 0 },
  executor: { sharesThread: false, replyTable: { replies: 1000, bytes: 2 ** 20 }, commitEveryMs: 100 },
  await: "reply",
};

/** A group of replicas with their network, callers and checker. Nothing has started yet. */
export class World {
  timeline = new Timeline();
  replicas = [];
  byId = new Map();
  /** How often each notable thing has happened. */
  marks = new Map();
  /** Whether a call has been made whose result may differ between replicas. */
  hasFlaws = false;

  constructor({ seed = 1, size = 3, weather = CALM, tuning = {}, newDetector, urgencyOf, log } = {}) {
    this.random = new Random(seed);
    this.weather = weather;
    this.tuning = { ...TUNING, ...tuning };
    this.log = log;
    this.newDetector = newDetector ?? (() => new EventuallyStrongDetector(this.tuning.timeoutMs));
    this.urgencyOf = urgencyOf ?? (({ priority }) => ({ priority, rank: 0 }));
    this.network = new Network(this);
    this.checker = new Checker(this);
    this.clients = new Clients(this);
    const ids = [..."abcdefg"].slice(0, size);
    for (const id of ids) this.addReplica(id, ids, true);
  }

  addReplica(id, configured, mayFound) {
    const replica = new Replica(this, id, configured, mayFound);
    this.replicas.push(replica);
    this.byId.set(id, replica);
    return replica;
  }

  /** The replicas that the last decision has as members, or the founders before the first. */
  get members() {
    const { members } = this.checker;
    return members.length === 0 ? this.replicas : members.map(({ id }) => this.byId.get(id));
  }

  get coordinator() {
    return this.replicas.find((replica) => replica.driver?.consensus.coordinator === replica.id);
  }

  mark(name) {
    this.marks.set(name, (this.marks.get(name) ?? 0) + 1);
    this.trace(() => name);
  }

  trace(describe) {
    this.log?.(`${this.timeline.now.toFixed(2).padStart(9)} ${describe()}`);
  }

  run(durationMs) {
    this.timeline.run(durationMs);
  }

  /** Runs until `condition` holds. That it never does is a violation. */
  until(what, condition, limitMs = 30_000) {
    demand(this.timeline.run(limitMs, condition), "termination", () => `never: ${what}\n${this.describe()}`);
  }

  describe() {
    const line = ({ id, driver, removed }) => {
      if (driver === undefined) return `  ${id}: ${removed ? "removed" : "down"}`;
      const { ready, consensus, scheduler, schedule, session } = driver;
      const progress = {
        ready,
        open: session.open,
        lep: scheduler.lep,
        verified: scheduler.verified,
        committed: scheduler.committed,
        differs: scheduler.differs,
        lagging: driver.pace.lagging,
        coordinator: consensus.coordinator,
        gep: schedule.history.gep,
        end: schedule.history.end,
      };
      return `  ${id}: ${JSON.stringify({ ...progress, ...consensus.status() })}`;
    };
    return this.replicas.map(line).join("\n");
  }
}

/** A calm world whose replicas are all ready, for tests that script their own story. */
export function readyWorld(options) {
  const world = new World(options);
  for (const replica of world.replicas) replica.start();
  world.until("all are ready", () => world.replicas.every(({ driver }) => driver?.ready));
  world.run(200);
  return world;
}
