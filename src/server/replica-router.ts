import { randomBytes } from "node:crypto";
import { EventEmitter } from "node:events";
import { encode } from "../base/codec.js";
import type { Trace } from "../driver/calls.js";
import type { Incarnation } from "../driver/incarnation.js";
import type { LocalReplica } from "../driver/local-replica.js";
import { ENDLESS_STREAM, stopping } from "../driver/refusals.js";
import type { Readers, RequestName } from "../execution/executor/protocol.js";
import { checksumOfMessages } from "../execution/executor/reply-table.js";
import type { Request } from "../scheduling/decision.js";
import { writeLog } from "../service/handlers/log.js";
import type { Urgency } from "../service/module.js";
import { Code, callCodec, type Outcome, type Reply, refusal, unplaced } from "../wire/call.js";
import type { GroupView } from "../wire/frames.js";
import type { Admission, Answer, Router } from "./router.js";
import { withTiming } from "./timing.js";
import { Upgrades } from "./upgrades.js";

export interface RouterEvents {
  /** A read has no trace. */
  answered: [admission: Admission, reply: Reply, startedAt: number, trace: Trace | undefined];
}

/** What a feature may add to the path of a call. */
export interface RouterHooks {
  /** Why the caller may not make this call. */
  refusalOf?(admission: Admission): Outcome | undefined;
  /** An outcome refuses the call. */
  urgencyOf?(admission: Admission): Urgency | Outcome;
  /** Read-only methods that run elsewhere than the service's own. */
  readonly readers?: Readonly<Record<string, Readers>>;
  /** Methods whose first request only begins the call. */
  readonly followers?: Readonly<Record<string, Follower>>;
}

/** Turns the reply to a call's first request into the caller's, within `timeoutMs`. Returns a function that cancels. */
export type Follower = (first: Reply, name: RequestName, timeoutMs: number, answer: Answer) => () => void;

/** With no deadline of the caller's, how long past ours we wait for the decision that says the request is removed. */
const REMOVAL_GRACE_MS = 1000;
const MAX_MARGIN_MS = 100;
/** A replica that serves reads says so, because its callers would go to its peers if it failed. */
const READS_CHANNEL = "reads";
const TELL_OF_READS_MS = 500;

/** The entry replica's part in a call: stamp priority and deadline, then admit it to History or to the read path. */
export class ReplicaRouter extends EventEmitter<RouterEvents> implements Router {
  readonly #readOnly: ReadonlySet<string>;
  readonly #readSeed = randomBytes(16);
  readonly #upgrades: Upgrades;
  readonly #refusals: NonNullable<RouterHooks["refusalOf"]>[] = [];
  readonly #readers: Record<string, Readers> = {};
  readonly #followers = new Map<string, Follower>();
  #policy: RouterHooks["urgencyOf"];
  #reads = 0;
  #tellOfReadsAt = 0;

  constructor(private readonly replica: LocalReplica) {
    super();
    this.#upgrades = new Upgrades(replica);
    const { config, service } = replica;
    // A read runs on one replica, so it cannot be voted on.
    this.#readOnly = new Set(service.methods.filter((m) => m.readOnly && !config.voting).map((m) => m.path));
    replica.on("extension", (_from, channel) => {
      if (channel === READS_CHANNEL) replica.incarnation?.execution?.prepareReads();
    });
  }

  use({ refusalOf, urgencyOf, readers, followers = {} }: RouterHooks): void {
    for (const [method, follower] of Object.entries(followers)) this.#followers.set(method, follower);
    if (refusalOf !== undefined) this.#refusals.push(refusalOf);
    this.#policy = urgencyOf ?? this.#policy;
    Object.assign(this.#readers, readers);
  }

  call(admission: Admission, answer: Answer): () => void {
    const startedAt = performance.now();
    const finish = (given: Reply, trace?: Trace): void => {
      const reply =
        given.outcome.code === Code.deadlineExceeded ? this.#withAdvice(admission.call.method, given) : given;
      this.emit("answered", admission, reply, startedAt, trace);
      answer(withTiming(admission.call, reply, trace));
    };
    const urgency = this.#urgencyOf(admission);
    if ("code" in urgency) {
      finish(unplaced(urgency, this.replica.config.priority.default));
      return () => {};
    }
    const incarnation = this.#admit(admission);
    if (!("driver" in incarnation)) {
      finish(unplaced(incarnation, urgency.priority));
      return () => {};
    }
    const { timeoutMs, graceMs } = this.#budget(admission.timeoutMs);
    if (this.#readOnly.has(admission.call.method) && this.#upgrades.settled && incarnation.driver.session.open) {
      if (startedAt >= this.#tellOfReadsAt && !(admission.call.method in this.#readers)) {
        this.#tellOfReadsAt = startedAt + TELL_OF_READS_MS;
        this.replica.tell(READS_CHANNEL, Buffer.alloc(0));
      }
      return this.#read(incarnation, admission, urgency.priority, timeoutMs + graceMs, finish);
    }
    const options = { graceMs, await: this.replica.config.voting ? "majority" : "reply" } as const;
    const { calls } = incarnation.driver;
    const request = this.#request(admission, urgency, timeoutMs);
    const { call, clientId } = admission;
    const follower = this.#followers.get(call.method);
    if (follower === undefined) return calls.order(request, options, finish);
    const name = {
      clientId,
      requestId: call.requestId,
      method: call.method,
      messages: checksumOfMessages(call.messages),
    };
    const waitMs = admission.timeoutMs ?? this.replica.config.deadlineMs;
    return followed(follower, name, waitMs, (first) => calls.order(request, options, first), finish);
  }

  submit(admission: Admission, answer: (outcome: Outcome) => void): void {
    const incarnation = this.#admit(admission);
    if (!("driver" in incarnation)) {
      answer(incarnation);
      return;
    }
    const urgency = this.#urgencyOf({ ...admission, timeoutMs: undefined });
    if ("code" in urgency) {
      answer(urgency);
      return;
    }
    // The caller's deadline bounds its wait for the ticket. The request itself gets the group's.
    const { deadlineMs } = this.replica.config;
    const { timeoutMs, graceMs } = this.#budget(admission.timeoutMs);
    const options = { graceMs: timeoutMs + graceMs - deadlineMs, await: "admission" } as const;
    const request = this.#request(admission, urgency, deadlineMs);
    incarnation.driver.calls.order(request, options, (reply) => answer(reply.outcome));
  }

  fetch(ticket: Parameters<Router["fetch"]>[0], timeoutMs: number, answer: Answer): () => void {
    const driver = this.replica.driver;
    if (driver?.ended === false) {
      const fetch = (first: Answer): (() => void) =>
        driver.tickets.fetch(ticket, timeoutMs - marginOf(timeoutMs), first);
      const follower = this.#followers.get(ticket.method);
      return follower === undefined ? fetch(answer) : followed(follower, ticket, timeoutMs, fetch, answer);
    }
    answer(unplaced(stopping("unknown"), 0));
    return () => {};
  }

  view(): GroupView {
    const { incarnation, driver, network, config, self } = this.replica;
    const members = driver?.members ?? config.replicas;
    return {
      ready: incarnation?.ready === true && this.#upgrades.settled && !network.frozen,
      stable: driver?.scheduler.committed ?? 0,
      self: self.id,
      coordinator: network.frozen ? undefined : driver?.coordinator,
      replicas: members.map(({ id, address }) => ({ id, address })),
    };
  }

  /** Whether every member runs code that has the method. */
  admits(method: string): boolean {
    return this.#upgrades.admits(method);
  }

  #urgencyOf(admission: Admission): Urgency | Outcome {
    for (const refusalOf of this.#refusals) {
      const refused = refusalOf(admission);
      if (refused !== undefined) return refused;
    }
    return this.#policy?.(admission) ?? { priority: this.replica.config.priority.default, rank: 0 };
  }

  #withAdvice(path: string, reply: Reply): Reply {
    const { responseStream, factory } = this.replica.service.methods.find((method) => method.path === path) ?? {};
    if (!responseStream || factory !== undefined || reply.position > 0) return reply;
    return { ...reply, outcome: { ...reply.outcome, details: `${reply.outcome.details}. ${ENDLESS_STREAM}` } };
  }

  #admit({ call }: Admission): Incarnation | Outcome {
    const { incarnation } = this.replica;
    if (incarnation === undefined || incarnation.driver.ended) return stopping("not-run");
    if (this.#upgrades.admits(call.method)) return incarnation;
    return refusal(Code.unimplemented, `${call.method} is served once every replica runs code that has it`, "not-run");
  }

  /** The answer leaves a little before the caller's deadline, so that it hears why, and not only that time ran out. */
  #budget(callerMs: number | undefined): { timeoutMs: number; graceMs: number } {
    const { deadlineMs } = this.replica.config;
    const answerMs = callerMs === undefined ? Number.POSITIVE_INFINITY : callerMs - marginOf(callerMs);
    const timeoutMs = Math.max(1, Math.floor(Math.min(deadlineMs, answerMs - marginOf(answerMs) / 2)));
    return { timeoutMs, graceMs: Math.min(REMOVAL_GRACE_MS, answerMs - timeoutMs) };
  }

  #request({ call, clientId }: Admission, { priority, rank }: Urgency, timeoutMs: number): Request {
    const guard = this.replica.config.starvationGuard;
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

  #read(
    incarnation: Incarnation,
    { call, clientId }: Admission,
    priority: number,
    timeoutMs: number,
    answer: Answer,
  ): () => void {
    const read = (done: (outcome: Outcome) => void): (() => void) => {
      const circumstances = { serial: ++this.#reads, clientId, priority, time: Date.now(), seed: this.#readSeed };
      const abandon = (this.#readers[call.method] ?? incarnation.execution)?.read(call, circumstances, (result) => {
        if (result instanceof Error) return incarnation.end(result);
        if (result.log !== undefined) writeLog(this.replica.logger, result.log, { method: call.method, clientId });
        done(result);
      });
      if (abandon === undefined) done(stopping("not-run"));
      return abandon ?? (() => {});
    };
    return incarnation.driver.reads.read({ priority, timeoutMs, run: read }, answer);
  }
}

function followed(
  follower: Follower,
  name: RequestName,
  timeoutMs: number,
  begin: (first: (reply: Reply, trace?: Trace) => void) => () => void,
  answer: (reply: Reply, trace?: Trace) => void,
): () => void {
  const answerAt = performance.now() + timeoutMs - marginOf(timeoutMs);
  let stopFollowing: (() => void) | undefined;
  const cancel = begin((first, trace) => {
    stopFollowing = follower(first, name, answerAt - performance.now(), (last) => answer(last, trace));
  });
  return () => (stopFollowing ?? cancel)();
}

function marginOf(timeoutMs: number): number {
  return Math.min(MAX_MARGIN_MS, timeoutMs / 10);
}
