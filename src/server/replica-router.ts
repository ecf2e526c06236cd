import { randomBytes } from "node:crypto";
import { EventEmitter } from "node:events";
import { encode } from "../base/codec.js";
import type { Trace } from "../driver/calls.js";
import type { Run } from "../driver/incarnation.js";
import { stopping, unplaced } from "../driver/refusals.js";
import type { Readers } from "../execution/executor/protocol.js";
import type { Urgency } from "../priorities/policies/transform.js";
import type { Core } from "../replica/supervisor.js";
import type { Request } from "../scheduling/decision.js";
import { Code, callCodec, type Outcome, type Reply, refusal } from "../wire/call.js";
import type { Admission, Answer, Gateway, GroupView } from "./router.js";
import { withTiming } from "./timing.js";
import type { Upgrades } from "./upgrades.js";

export interface EntryEvents {
  /** A read has no trace. */
  answered: [admission: Admission, reply: Reply, startedAt: number, trace: Trace | undefined];
}

/** With no deadline of the caller's, how long past ours we wait for the decision that says the request is removed. */
const REMOVAL_GRACE_MS = 1000;
const MAX_MARGIN_MS = 100;

/** The entry replica's part in a call: stamp priority and deadline, then admit it to History or to the read path. */
export class Entry extends EventEmitter<EntryEvents> implements Gateway {
  /** Read-only methods that run elsewhere than the service's own. */
  readonly readers = new Map<string, Readers>();
  readonly #readOnly: ReadonlySet<string>;
  readonly #readSeed = randomBytes(16);
  #reads = 0;

  constructor(
    private readonly core: Core,
    private readonly upgrades: Upgrades,
    /** An outcome refuses the call. */
    private readonly urgencyOf: (admission: Admission) => Urgency | Outcome,
  ) {
    super();
    const { config, service } = core.options;
    // A read runs on one replica, so it cannot be voted on.
    this.#readOnly = new Set(service.methods.filter((m) => m.readOnly && !config.voting).map((m) => m.path));
  }

  call(admission: Admission, answer: Answer): () => void {
    const startedAt = performance.now();
    const finish = (reply: Reply, trace?: Trace): void => {
      this.emit("answered", admission, reply, startedAt, trace);
      answer(withTiming(admission.call, reply, trace));
    };
    const urgency = this.urgencyOf(admission);
    if ("code" in urgency) {
      finish(unplaced(urgency, this.core.options.config.priority.default));
      return () => {};
    }
    const run = this.#admit(admission);
    if (!("driver" in run)) {
      finish(unplaced(run, urgency.priority));
      return () => {};
    }
    const { timeoutMs, graceMs } = this.#budget(admission.timeoutMs);
    if (this.#readOnly.has(admission.call.method) && this.upgrades.settled && run.driver.session.open) {
      return this.#read(run, admission, urgency.priority, timeoutMs + graceMs, finish);
    }
    const options = { graceMs, await: this.core.options.config.voting ? "majority" : "reply" } as const;
    return run.driver.calls.order(this.#request(admission, urgency, timeoutMs), options, finish);
  }

  submit(admission: Admission, answer: (outcome: Outcome) => void): void {
    const run = this.#admit(admission);
    if (!("driver" in run)) {
      answer(run);
      return;
    }
    const urgency = this.urgencyOf({ ...admission, timeoutMs: undefined });
    if ("code" in urgency) {
      answer(urgency);
      return;
    }
    // The caller's deadline bounds its wait for the ticket. The request itself gets the group's.
    const { deadlineMs } = this.core.options.config;
    const { timeoutMs, graceMs } = this.#budget(admission.timeoutMs);
    const options = { graceMs: timeoutMs + graceMs - deadlineMs, await: "admission" } as const;
    const request = this.#request(admission, urgency, deadlineMs);
    run.driver.calls.order(request, options, (reply) => answer(reply.outcome));
  }

  fetch(ticket: Parameters<Gateway["fetch"]>[0], timeoutMs: number, answer: Answer): () => void {
    const driver = this.core.run?.driver;
    if (driver?.ended === false) return driver.tickets.fetch(ticket, timeoutMs - marginOf(timeoutMs), answer);
    answer(unplaced(stopping("unknown"), 0));
    return () => {};
  }

  view(): GroupView {
    const { run, network, options } = this.core;
    const members = run?.driver.schedule.members ?? options.config.replicas;
    return {
      ready: run?.ready === true && this.upgrades.settled && !network.frozen,
      stable: run?.driver.scheduler.committed ?? 0,
      self: options.self.id,
      coordinator: network.frozen ? undefined : run?.driver.consensus.coordinator,
      replicas: members.map(({ id, address }) => ({ id, address })),
    };
  }

  #admit({ call }: Admission): Run | Outcome {
    const { run } = this.core;
    if (run === undefined || run.driver.ended) return stopping("not-run");
    if (this.upgrades.admits(call.method)) return run;
    return refusal(Code.unimplemented, `${call.method} is served once every replica runs code that has it`, "not-run");
  }

  /** The answer leaves a little before the caller's deadline, so that it hears why, and not only that time ran out. */
  #budget(callerMs: number | undefined): { timeoutMs: number; graceMs: number } {
    const { deadlineMs } = this.core.options.config;
    const answerMs = callerMs === undefined ? Number.POSITIVE_INFINITY : callerMs - marginOf(callerMs);
    const timeoutMs = Math.max(1, Math.floor(Math.min(deadlineMs, answerMs - marginOf(answerMs) / 2)));
    return { timeoutMs, graceMs: Math.min(REMOVAL_GRACE_MS, answerMs - timeoutMs) };
  }

  #request({ call, clientId }: Admission, { priority, rank }: Urgency, timeoutMs: number): Request {
    const guard = this.core.options.config.starvationGuard;
    return {
      type: "request",
      priority,
      rank,
      timeoutMs,
      clientId,
      promoteAfterMs: guard?.afterMs ?? 0,
      promoteAfterDisplacements: guard?.afterDisplacements ?? 0,
      body: encode(callCodec, call),
    };
  }

  #read(run: Run, { call, clientId }: Admission, priority: number, timeoutMs: number, answer: Answer): () => void {
    const read = (done: (outcome: Outcome) => void): (() => void) => {
      const circumstances = { serial: ++this.#reads, clientId, priority, time: Date.now(), seed: this.#readSeed };
      const abandon = (this.readers.get(call.method) ?? run.execution)?.read(call, circumstances, (result) => {
        if (result instanceof Error) run.end(result);
        else done(result);
      });
      if (abandon === undefined) done(stopping("not-run"));
      return abandon ?? (() => {});
    };
    return run.driver.reads.read({ priority, timeoutMs, run: read }, answer);
  }
}

function marginOf(timeoutMs: number): number {
  return Math.min(MAX_MARGIN_MS, timeoutMs / 10);
}
