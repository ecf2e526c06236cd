import { messageOf, UserError } from "../base/errors.js";
import type { Config } from "../config/config.js";
import { suggest } from "../config/problems.js";
import type { LocalReplica } from "../driver/local-replica.js";
import type { RunningFeature } from "../server/feature.js";
import type { Admission } from "../server/router.js";
import type { MethodInfo } from "../service/load-service.js";
import type { PriorityCall, PriorityTransform, Urgency } from "../service/module.js";
import { Code, type Outcome, refusal } from "../wire/call.js";
import { headerText } from "../wire/metadata.js";
import { prioritiesAdmin } from "./admin.js";
import { ClientPriorities } from "./client-priorities.js";
import {
  BadPriorityCall,
  byClient,
  byMethod,
  combine,
  declaredBy,
  earliestDeadlineFirst,
  fifo,
  pathOf,
} from "./policies/transform.js";
import { byVisit } from "./policies/visits.js";
import { ReplicatedVisits } from "./visit-book.js";

type Policy = Config["priority"]["policies"][number];

const REPEAT_WARNING_MS = 10_000;

export function startPriorities(replica: LocalReplica): RunningFeature {
  if (replica.config.priority.query !== undefined && replica.service.module.services === undefined) {
    throw new UserError("priority.query needs a service whose state is in SQLite; use priority.file instead");
  }
  const clients = new ClientPriorities(replica);
  const policies = new Policies(replica, clients);
  return { admin: prioritiesAdmin(replica, clients), urgencyOf: (admission) => policies.urgencyOf(admission) };
}

/** The configured policies, applied to each call that enters at this replica. */
class Policies {
  readonly #urgencyOf: (call: PriorityCall) => Urgency;
  readonly #methods: ReadonlyMap<string, MethodInfo>;
  #visits: ReplicatedVisits | undefined;
  #warnedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly replica: LocalReplica,
    private readonly clients: ClientPriorities,
  ) {
    const { config, service } = replica;
    this.#methods = new Map(service.methods.map((method) => [method.path, method]));
    const policies = [...config.priority.policies];
    if (service.module.priority && policies.every(({ kind }) => kind !== "service")) policies.push({ kind: "service" });
    this.#urgencyOf = combine(
      policies.map((policy, index) => this.#transformOf(policy, `priority.policies[${index}]`)),
      config.priority.default,
      (error, index) => this.#warn(`the priority policy "${policies[index]?.kind}" failed and was passed over`, error),
    );
  }

  /** An outcome refuses the call. */
  urgencyOf(admission: Admission): Urgency | Outcome {
    try {
      return this.#urgencyOf(new AdmittedCall(admission, this.replica.config.deadlineMs, this.#methods));
    } catch (error) {
      if (error instanceof BadPriorityCall) return refusal(Code.invalidArgument, error.message, "not-run");
      throw error;
    }
  }

  #transformOf(policy: Policy, place: string): PriorityTransform {
    const { config, service } = this.replica;
    switch (policy.kind) {
      case "clients":
        return byClient((clientId) => this.clients.listed(clientId));
      case "methods": {
        const services = Array.from(this.#methods.keys(), (path) => path.slice(0, path.lastIndexOf("/")));
        checkNames(Object.keys(policy.priorities), [...this.#methods.keys(), ...new Set(services)], place);
        return byMethod(policy.priorities);
      }
      case "declared":
        return declaredBy(policy.trusted);
      case "fifo":
        return fifo(config.priority.default);
      case "deadline":
        return earliestDeadlineFirst();
      case "visits":
        checkNames(policy.buying, [...this.#methods.keys()], place);
        if (this.#visits !== undefined) throw new UserError(`${place}: list the policy "visits" only once`);
        this.#visits = new ReplicatedVisits(this.replica, policy.idleMs);
        return byVisit(policy, this.#visits);
      case "service":
        if (service.module.priority !== undefined) return service.module.priority;
        throw new UserError(`${place} is "service", but the service module has no function priority`);
    }
  }

  #warn(what: string, error: unknown): void {
    if (performance.now() - this.#warnedAt < REPEAT_WARNING_MS) return;
    this.#warnedAt = performance.now();
    this.replica.logger.error(`${what}: ${error instanceof Error ? messageOf(error) : "it threw no Error"}`);
  }
}

function checkNames(names: readonly string[], paths: readonly string[], place: string): void {
  const unknown = names.find((name) => !paths.includes(pathOf(name)));
  if (unknown === undefined) return;
  const known = paths.map((path) => path.slice(1));
  throw new UserError(`${place} names "${unknown}", which the service does not have; ${suggest(unknown, known)}`);
}

/** Getters, so that a call pays only for what its policies ask. */
class AdmittedCall implements PriorityCall {
  readonly method: string;
  readonly clientId: string;
  readonly timeoutMs: number;
  readonly #admission: Admission;
  readonly #methods: ReadonlyMap<string, MethodInfo>;
  #now: number | undefined;
  #request: unknown;

  constructor(admission: Admission, deadlineMs: number, methods: ReadonlyMap<string, MethodInfo>) {
    this.method = admission.call.method;
    this.clientId = admission.clientId;
    this.timeoutMs = Math.max(0, Math.min(admission.timeoutMs ?? deadlineMs, deadlineMs));
    this.#admission = admission;
    this.#methods = methods;
  }

  get now(): number {
    this.#now ??= Date.now();
    return this.#now;
  }

  get header(): PriorityCall["header"] {
    return (key) => headerText(this.#admission.call.metadata, key.toLowerCase());
  }

  get request(): unknown {
    const [first] = this.#admission.call.messages;
    // A copy, because bytes fields are views of what is about to be ordered.
    this.#request ??= first && this.#methods.get(this.method)?.requestDeserialize(Buffer.from(first));
    return this.#request;
  }
}
