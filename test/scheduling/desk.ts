import { encode } from "../../src/base/codec.js";
import { Executor } from "../../src/execution/executor/executor.js";
import { firstCheckpoint, Schedule } from "../../src/scheduling/schedule.js";
import { Scheduler } from "../../src/scheduling/scheduler.js";
import { callCodec, success } from "../../src/wire/call.js";

export const RULES = { queueRequests: 100, queueBytes: 2 ** 20, queuePerClient: 100, interrupt: true };

export function request(name, priority, fields = {}) {
  const body = encode(callCodec, { method: name, requestId: "", floor: undefined, metadata: [], messages: [] });
  const guard = { promoteAfterMs: 0, promoteAfterDisplacements: 0 };
  return { type: "request", name, priority, rank: 0, timeoutMs: 30_000, clientId: "", body, ...guard, ...fields };
}

/** One replica's scheduler and executor, with the test making the decisions and saying when each handler ends. */
export class Desk {
  /** The service's state: the requests whose effects it holds, the running one included. */
  state = [];
  /** Every start of a handler. */
  runs = [];
  /** Each as "position name". */
  replies = [];
  removed = [];
  #reports = [];
  #finish: unknown;

  constructor(rules = {}) {
    const members = ["a", "b", "c"].map((id) => ({ id, address: id, peerAddress: id }));
    this.rules = { ...RULES, ...rules };
    this.schedule = new Schedule(firstCheckpoint(members));
    this.scheduler = new Scheduler(this.schedule.history, 0);
    const machine = {
      load: () => ({ position: 0, forgotten: 0, chunks: [] }),
      run: ({ method }, _circumstances, done) => {
        this.state.push(method);
        this.runs.push(method);
        this.#finish = () => done(success());
      },
      undo: (runs) => this.state.splice(-runs),
      settle: () => {},
      commit: () => {},
    };
    const failed = (error) => {
      throw error;
    };
    const host = { now: () => 0, report: (report) => this.#reports.push(report), resumeIn: () => {}, failed };
    this.executor = new Executor(machine, host, { sharesThread: false });
    this.decide({ add: [{ type: "hello", previous: 0, forgot: false, release: { migrations: 0, methods: [] } }] });
  }

  get running() {
    return this.executor.running && this.state.at(-1);
  }

  get unstable() {
    return this.schedule.history.unstable.map((entry) => entry.request.name);
  }

  decide({ add = [], gep = this.schedule.history.gep, clock = this.schedule.clock }) {
    const batches = [{ origin: "a", session: 7, first: this.schedule.sequenceOf("a") + 1, submissions: add }];
    const order = { time: 0, clock, seed: Buffer.alloc(16), rules: this.rules, founding: undefined, batches };
    const applied = this.schedule.apply({ first: order, second: gep });
    this.removed.push(...applied.removed.map(({ entry, reason }) => `${entry.request.name}: ${reason}`));
    this.scheduler.follow(applied);
    this.#exchange();
    return this;
  }

  finish(count = 1) {
    for (let finished = 0; finished < count; finished++) {
      this.#finish();
      this.#exchange();
    }
    return this;
  }

  #exchange() {
    const { scheduler } = this;
    for (const { type, version, position, reply } of this.#reports.splice(0)) {
      if (type === "executed") scheduler.executed(version, position, reply);
    }
    for (const { position, entry } of scheduler.release()) this.replies.push(`${position} ${entry.request.name}`);
    const dispatch = scheduler.dispatch(true);
    const history = dispatch && {
      type: "history",
      ...dispatch,
      serials: dispatch.entries.map(({ serial }) => serial),
      jobs: dispatch.unknown.map((entry) => ({ ...entry, ...entry.request })),
    };
    this.executor.handle([...(history ? [history] : []), { type: "stable", position: scheduler.handedStable }]);
  }
}
