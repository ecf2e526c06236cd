import type Database from "better-sqlite3";
import { decode } from "../base/codec.js";
import { present } from "../base/errors.js";
import { timerDelay } from "../base/timer-delay.js";
import type { LocalReplica } from "../driver/local-replica.js";
import { stopping } from "../driver/refusals.js";
import type { RequestName } from "../execution/executor/protocol.js";
import type { Follower } from "../server/replica-router.js";
import type { Answer } from "../server/router.js";
import { Code, FATE_TRAILER, type Outcome, outcomeCodec, type Reply, refusal, unplaced } from "../wire/call.js";
import { headerText } from "../wire/metadata.js";
import { progressCodec } from "./advance.js";
import { type EndRow, findByRequest } from "./tables.js";

interface Waiting {
  readonly first: Reply;
  readonly answer: Answer;
  timer?: NodeJS.Timeout;
}

const FORGOTTEN = refusal(Code.aborted, "the workflow has ended, and its reply is no longer kept", "forgotten");

/** What the first request of a call says: the caller's reply, or the workflow to wait for. */
export function progressIn(first: Reply): Reply | number {
  if (first.outcome.code !== Code.ok) return first;
  const { id, outcome } = decode(progressCodec, first.outcome.messages[0] as Buffer);
  return outcome === undefined ? id : { ...first, outcome };
}

/** The callers that wait at this replica for workflows to end. The committed state tells, so any replica can. */
export class Callers {
  readonly #waiting = new Map<number, Set<Waiting>>();
  /** Workflows that may have ended before their caller came, each with the commit that is sure to know them. */
  readonly #unchecked = new Map<number, number>();
  readonly #statements = new Map<string, Database.Statement>();
  #committed = 0;
  #lastEnd = 0;

  constructor(private readonly replica: LocalReplica) {
    replica.on("committed", (position) => this.#follow(position));
    replica.on("incarnation", (incarnation) => {
      this.#statements.clear();
      this.#turnAllAway();
      if (incarnation === undefined) return;
      this.#committed = incarnation.state.position();
      this.#lastEnd = Number(this.#prepare("SELECT max(number) FROM _eropsar_workflow_ends").pluck().get());
    });
  }

  readonly follow: Follower = (first, name, timeoutMs, answer) => {
    const progress = progressIn(first);
    if (typeof progress === "number") return this.#wait(progress, first, timeoutMs, answer);
    if (headerText(first.outcome.trailers, FATE_TRAILER) === "forgotten") {
      return this.#search(first, name, timeoutMs, answer);
    }
    answer(progress);
    return () => {};
  };

  /** A workflow may outlast its first request's place in the reply table. */
  #search(first: Reply, name: RequestName, timeoutMs: number, answer: Answer): () => void {
    const answerAt = performance.now() + timeoutMs;
    let cancel: (() => void) | undefined;
    let cancelled = false;
    void this.replica.catchUp(Math.max(timeoutMs, 1), Math.max(first.priority, 1)).then((caughtUp) => {
      if (cancelled) return;
      if (caughtUp.outcome.code !== Code.ok) return answer(unplaced(stopping("unknown"), first.priority));
      const id = this.replica.guard(() => findByRequest((sql) => this.#prepare(sql), name));
      if (typeof id !== "number") return answer(first);
      cancel = this.#wait(id, caughtUp, answerAt - performance.now(), answer);
    });
    return () => {
      cancelled = true;
      cancel?.();
    };
  }

  #wait(id: number, first: Reply, timeoutMs: number, answer: Answer): () => void {
    const waiting: Waiting = { first, answer };
    this.#waiting.set(id, (this.#waiting.get(id) ?? new Set()).add(waiting));
    waiting.timer = setTimeout(() => this.#timeOut(id, waiting), timerDelay(timeoutMs));
    // A retry's reply has the position of the first attempt. That of a later one is at most GEP.
    const knownAt = Math.max(first.position, this.replica.driver?.history.gep ?? 0);
    if (this.replica.incarnation === undefined) this.#turnAllAway();
    else if (knownAt > this.#committed) this.#unchecked.set(id, knownAt);
    else this.replica.guard(() => this.#check(id));
    return () => void this.#leave(id, waiting);
  }

  #follow(position: number): void {
    this.#committed = position;
    const newer = this.#prepare("SELECT * FROM _eropsar_workflow_ends WHERE number > ? ORDER BY number");
    for (const end of newer.all(this.#lastEnd) as EndRow[]) {
      this.#lastEnd = end.number;
      if (end.has_caller) this.#answerAll(end.id, () => decode(outcomeCodec, end.outcome));
      else if (this.replica.coordinates) {
        const { code, details } = decode(outcomeCodec, end.outcome);
        this.replica.logger.warn({ workflow: end.id, method: end.method, code }, `a workflow failed: ${details}`);
      }
    }
    for (const [id, knownAt] of this.#unchecked) if (knownAt <= position) this.#check(id);
  }

  #check(id: number): void {
    this.#unchecked.delete(id);
    // In this order, because the view may move on to a later commit between the two.
    if (this.#prepare("SELECT 1 FROM _eropsar_workflows WHERE id = ?").get(id) !== undefined) return;
    const end = this.#prepare("SELECT * FROM _eropsar_workflow_ends WHERE id = ?").get(id) as EndRow | undefined;
    this.#answerAll(id, () => (end === undefined ? FORGOTTEN : decode(outcomeCodec, end.outcome)));
  }

  #answerAll(id: number, outcomeOf: () => Outcome): void {
    for (const waiting of this.#waiting.get(id) ?? []) {
      if (this.#leave(id, waiting)) waiting.answer({ ...waiting.first, outcome: outcomeOf() });
    }
  }

  #timeOut(id: number, waiting: Waiting): void {
    const details = `workflow ${id} is still running, so its outcome is unknown; the same request id gets its reply`;
    if (this.#leave(id, waiting)) {
      waiting.answer(unplaced(refusal(Code.deadlineExceeded, details, "unknown"), waiting.first.priority));
    }
  }

  #turnAllAway(): void {
    for (const [id, all] of this.#waiting) {
      for (const waiting of all) {
        if (this.#leave(id, waiting)) waiting.answer(unplaced(stopping("unknown"), waiting.first.priority));
      }
    }
  }

  #leave(id: number, waiting: Waiting): boolean {
    const all = this.#waiting.get(id);
    clearTimeout(waiting.timer);
    if (!all?.delete(waiting)) return false;
    if (all.size === 0) {
      this.#waiting.delete(id);
      this.#unchecked.delete(id);
    }
    return true;
  }

  #prepare(sql: string): Database.Statement {
    const statement = this.#statements.get(sql) ?? present(this.replica.state, "a state").db.prepare(sql);
    this.#statements.set(sql, statement);
    return statement;
  }
}
