import type { Rerun } from "../execution/executor/protocol.js";
import type { RemovalReason } from "../scheduling/history.js";
import { Code, type Fate, type Outcome, refusal } from "../wire/call.js";

const PUSHBACK = [{ key: "grpc-retry-pushback-ms", value: Buffer.from("250") }];

export const REMOVED: Readonly<Record<Exclude<RemovalReason, "disputed">, Outcome>> = {
  deadline: refusal(
    Code.deadlineExceeded,
    "the group removed the request at its deadline; it had no effect",
    "not-run",
  ),
  cancelled: refusal(Code.cancelled, "the request was cancelled; it had no effect", "not-run"),
  crashed: refusal(Code.internal, "the handler ended its own thread or process; the request had no effect", "not-run"),
  queueFull: refusal(
    Code.resourceExhausted,
    "the queue is full of requests that are at least as urgent; this one had no effect",
    "not-run",
    PUSHBACK,
  ),
  clientShare: refusal(
    Code.resourceExhausted,
    "this client has its whole share of the queue; the request had no effect",
    "not-run",
    PUSHBACK,
  ),
};

export function disputed(method: string): Outcome {
  const cause = `no majority of replicas produced the same reply and writes, so ${method} is not deterministic`;
  return refusal(Code.internal, `${cause}; the request had no effect`, "not-run");
}

export const FENCED: Outcome = refusal(
  Code.unavailable,
  "a ticket for this request id was fetched before the request reached the group; it had no effect",
  "not-run",
);

export const NO_MAJORITY_REPLY: Outcome = refusal(
  Code.internal,
  "the request ran, but no majority of replicas produced the same reply; the handler is not deterministic",
  "unknown",
);

function consequence(fate: Fate): string {
  return fate === "not-run" ? "the request had no effect" : "the outcome of the request is unknown";
}

export function timedOut(inContact: boolean, fate: Fate): Outcome {
  return inContact
    ? refusal(Code.deadlineExceeded, `the deadline passed; ${consequence(fate)}`, fate)
    : refusal(Code.unavailable, `no majority of replicas can be reached; ${consequence(fate)}`, fate);
}

/** Tells the caller of a request that ran out of time whether more urgent calls are to blame, and what would help. */
export function explained(outcome: Outcome, counts: Readonly<Record<"rollbacks" | Rerun, number>>): Outcome {
  const { rollbacks, resumed, repeated } = counts;
  if (outcome.code !== Code.deadlineExceeded || rollbacks === 0) return outcome;
  const overtaken = `It was overtaken ${rollbacks === 1 ? "once" : `${rollbacks} times`} (resumed ${resumed}, repeated ${repeated})`;
  const split =
    repeated > 1 || resumed === 0
      ? "split it into shorter requests, since SQL and work on changed rows must be repeated, "
      : "";
  const advice = `${split}give it a longer deadline or a higher priority, or turn on starvationGuard`;
  return { ...outcome, details: `${outcome.details}. ${overtaken}: ${advice}` };
}

export function stopping(fate: Fate): Outcome {
  return refusal(Code.unavailable, `the replica is stopping or repairing itself; ${consequence(fate)}`, fate);
}

export const ENDLESS_STREAM =
  "A stream's messages leave when its handler has ended; one that does not end belongs in the module's watches, or in local";
