import { decode, encode, oneOf, optional, struct, uint } from "../base/codec.js";
import { present } from "../base/errors.js";
import { checksumOfMessages } from "../execution/executor/reply-table.js";
import { asPartOfRun, type EffectEnding, type HandlerParts } from "../service/extension.js";
import type { RawHandler } from "../service/handlers/invoke.js";
import { isDatabase } from "../state/connections/guarded-database.js";
import type { WriteConnection } from "../state/connections/write-connection.js";
import { liveCaller, type Run } from "../state/run.js";
import { systemCall } from "../state/system-methods.js";
import { type Call, Code, failure, type Outcome, outcomeCodec, reusedId, success } from "../wire/call.js";
import { type Asked, describeStep, type Ending, type Journal, Replay, type Step } from "./replay.js";
import { restore, store, storeError } from "./stored-values.js";
import {
  AT_ONCE,
  addWorkflow,
  CANCELLED,
  findByRequest,
  keepOutcome,
  makeDue,
  markStuck,
  removeWorkflow,
  rowOf,
  setSignalWaits,
  takeCancellation,
  takeSignal,
  type WorkflowRow,
  type WorkflowState,
} from "./tables.js";
/** What a request of a workflow tells the replica that ordered it. It is always an OK, so that its writes stay. */
export interface Progress {
  readonly id: number;
  /** "repeat" and "step" need a further request at once. */
  readonly next: "step" | "repeat" | "wait" | "end" | "stuck";
  /** Of a workflow that has ended in the request that began it. */
  readonly outcome: Outcome | undefined;
}

export const progressCodec = struct<Progress>({
  id: uint,
  next: oneOf("step", "repeat", "wait", "end", "stuck"),
  outcome: optional(outcomeCodec),
});

/** Not a gRPC path, so no caller can send it. Not a system method either, since it runs the service's code. */
export const ADVANCE = "workflow:advance";

interface Order {
  readonly id: number;
  /** How often a repeat's function is called in this request. The coordinator times them, so that replicas need not. */
  readonly calls: number;
}

const orderCodec = struct<Order>({ id: uint, calls: uint });
export const advanceCall = (order: Order): Call => systemCall(ADVANCE, orderCodec, order);

const NOTHING = store(undefined, "nothing");
const STALLED = failure(
  Code.failedPrecondition,
  "the workflow waits for something that is not a step; a timer belongs in flow.sleep, and the network in flow.effect",
);

/** One request of one workflow: it runs the function as far as it can go with at most one transaction. */
class Advance {
  readonly #journal: Journal;
  readonly #replay: Replay;
  readonly #now: number;
  #hasWritten = false;

  constructor(
    private readonly parts: HandlerParts,
    private readonly run: Run,
    private readonly row: WorkflowRow,
    private readonly calls: number,
  ) {
    const { loaded } = parts;
    this.#now = run.circumstances.time;
    this.#journal =
      row.journal === "" ? { beganAt: this.#now, steps: [], ended: [], seen: 0 } : JSON.parse(row.journal);
    const checkEffect = (name: unknown, payload: unknown): { name: string } =>
      present(loaded.contextMethods.effect, "effects").check(loaded, name, payload) as { name: string };
    this.#replay = new Replay(row, this.#journal, run, checkEffect);
  }

  /** `answersCaller` when this request is the call itself. */
  async go(answersCaller: boolean): Promise<Progress> {
    const { row } = this;
    const replay = this.#replay;
    const handler = this.parts.handlerOf(row.method);
    if (handler?.definition.factory !== "workflows") return this.#stuck("the module no longer has this workflow");
    // From here on a cancellation, even its own, must find it begun.
    if (row.state === "scheduled") this.#save("running", AT_ONCE, "");
    await replay.start(handler);
    if (replay.mismatch !== undefined) return this.#stuck(`${replay.mismatch}; deploy code that matches, or cancel it`);
    for (this.#beginNewSteps(); replay.outcome === undefined && (await this.#endOneStep()); this.#beginNewSteps()) {
      await replay.catchUp();
    }
    const { open } = replay;
    const outcome = replay.outcome ?? (open.length === 0 ? STALLED : undefined);
    if (outcome === undefined) return { id: row.id, next: this.#rest(open.map(({ step }) => step)), outcome };
    this.#use((state) => {
      removeWorkflow(state, row.id);
      if (!answersCaller) keepOutcome(state, row, outcome);
    });
    return { id: row.id, next: "end", outcome: answersCaller ? outcome : undefined };
  }

  #use<T>(action: (state: WriteConnection) => T): T {
    return asPartOfRun(this.parts.connection, "workflows", action);
  }

  #stuck(problem: string): Progress {
    this.#use((state) => markStuck(state, this.row, problem, this.#now));
    return { id: this.row.id, next: "stuck", outcome: undefined };
  }

  #end({ index, step }: Asked, ending: Ending): true {
    endStep(this.#journal, index, ending, this.#now);
    step.cursor = undefined;
    return true;
  }

  /** An effect that was asked for runs even if the function has ended without waiting for it. */
  #beginNewSteps(): void {
    const { parts, run, row } = this;
    for (const asked of this.#replay.asked.filter(({ isNew }) => isNew)) {
      const { step, argument, index } = asked;
      asked.isNew = false;
      if (step.kind === "sleep" || step.kind === "signal") step.span = [this.#now, this.#now + Number(argument)];
      if (step.kind !== "effect") continue;
      const recording = { ...(argument as object), owner: `${row.id}.${index}` };
      try {
        this.#use((state) => parts.loaded.contextMethods.effect?.apply(state, run, recording, parts));
      } catch (error) {
        run.assertLive();
        this.#end(asked, { error: storeError(error) });
      }
    }
  }

  /** False when no step can end in this request. */
  async #endOneStep(): Promise<boolean> {
    if (this.#journal.seen < this.#journal.ended.length) return true;
    const { open } = this.#replay;
    const cancellable = open.find(({ step }) => step.kind !== "transaction" && step.kind !== "effect");
    if (cancellable && this.#use((state) => takeCancellation(state, this.row.id))) {
      return this.#end(cancellable, { error: storeError(CANCELLED) });
    }
    for (const asked of open) {
      const { kind, name = "", span } = asked.step;
      const value = kind === "signal" && span ? this.#use((state) => takeSignal(state, name, ...span)) : undefined;
      if (value !== undefined) return this.#end(asked, { value });
    }
    // In the order of their times, also when a downtime has let several pass.
    const untilOf = ({ step }: Asked): number => step.span?.[1] ?? Number.POSITIVE_INFINITY;
    const [due] = open.filter((asked) => untilOf(asked) <= this.#now).sort((a, b) => untilOf(a) - untilOf(b));
    if (due !== undefined) return this.#end(due, { value: NOTHING });
    const ofKind = (kind: Step["kind"]): Asked | undefined => open.find(({ step }) => step.kind === kind);
    const writer = this.#hasWritten ? undefined : (ofKind("transaction") ?? ofKind("repeat"));
    if (writer === undefined) return false;
    this.#hasWritten = true;
    const ending = await this.#write(writer);
    return ending !== undefined && this.#end(writer, ending);
  }

  /** Undefined when a repeat has more to do. */
  async #write({ step, argument }: Asked): Promise<Ending | undefined> {
    const { run, row } = this;
    const fn = argument as (cursor?: unknown) => unknown;
    // With a seed of its own, so that it repeats no value that this request has drawn.
    const resume = run.assume({ ...run.circumstances, clientId: row.client, seed: run.random.bytes(16) });
    let ending: Ending | undefined;
    if (step.kind === "transaction") ending = await this.#atomically(() => fn(), "a transaction's result");
    for (let calls = 0; ending === undefined && calls < this.calls; calls++) {
      const cursor = restore(present(step.cursor, "a cursor"));
      const next = await this.#atomically(() => fn(cursor), "a repeat's cursor");
      if ("value" in next && next.value !== NOTHING) step.cursor = next.value;
      else ending = next;
    }
    resume();
    return ending;
  }

  async #atomically(fn: () => unknown, what: string): Promise<Ending> {
    this.#use((state) => state.startPart());
    let ending: Ending;
    try {
      const result = await fn();
      // db.exec returns the database, and () => db.exec(sql) does not mean to.
      ending = { value: store(isDatabase(result) ? undefined : result, what) };
      this.#use((state) => state.checkRun());
    } catch (error) {
      ending = { error: storeError(error) };
    }
    // This throws if the error was an interruption or a fault, which must never become the step's.
    this.#use((state) => state.endPart("value" in ending));
    return ending;
  }

  #rest(open: readonly Step[]): Progress["next"] {
    const has = (kind: Step["kind"]): boolean => open.some((step) => step.kind === kind);
    const next = has("transaction") ? "step" : has("repeat") ? "repeat" : "wait";
    const until = Math.min(...open.map(({ span }) => span?.[1] ?? Number.POSITIVE_INFINITY));
    const dueAt = next !== "wait" ? AT_ONCE : Number.isFinite(until) ? until : null;
    const state = next !== "wait" || has("effect") ? "running" : "waiting";
    this.#save(state, dueAt, [...new Set(open.map(describeStep))].slice(0, 3).join(", "));
    const signals = open.flatMap(({ kind, name = "" }) => (kind === "signal" ? name : []));
    const everWaited = this.#journal.steps.some(({ kind }) => kind === "signal");
    if (everWaited) this.#use((connection) => setSignalWaits(connection, this.row.id, signals));
    return next;
  }

  #save(state: WorkflowState, dueAt: number | null, detail: string): void {
    const values = [state, dueAt, detail, JSON.stringify(this.#journal), this.row.id];
    const update =
      "UPDATE _eropsar_workflows SET state = ?, due_at = ?, detail = ?, journal = ?, failures = 0 WHERE id = ?";
    this.#use((connection) => {
      connection.statement(update).run(values);
      connection.wrote("workflow", values);
    });
  }
}

function endStep(journal: Journal, index: number, ending: Ending, at: number): void {
  (journal.steps[index] as Step).end = { ...ending, at };
  journal.ended.push(index);
}

/** The coordinator finds the next request in the committed state, unless it has ordered this one itself. */
async function advanceOnce(parts: HandlerParts, run: Run, row: WorkflowRow, answersCaller: boolean): Promise<Progress> {
  const progress = await new Advance(parts, run, row, 1).go(answersCaller);
  if (progress.next === "step" || progress.next === "repeat") {
    asPartOfRun(parts.connection, "workflows", (state) => makeDue(state, row.id));
  }
  return progress;
}

const told = (progress: Progress): Outcome => success(encode(progressCodec, progress));

/** A call of a workflow's method. A retry that the reply table has forgotten finds the workflow by its request id. */
export function startHandler(parts: HandlerParts): RawHandler {
  return {
    async raw(call, run) {
      const { method, requestId, messages } = call;
      const by = run.circumstances;
      if (messages.length !== 1) return failure(Code.unimplemented, `${method} takes one request message`);
      const found = asPartOfRun(parts.connection, "workflows", (state) => {
        const name = { clientId: by.clientId, requestId, method, messages: checksumOfMessages(messages) };
        const earlier = requestId === "" ? undefined : findByRequest((sql) => state.statement(sql), name);
        return earlier ?? rowOf(state, addWorkflow(state, by, run.random.bytes(16), { call, hasCaller: true }));
      });
      if (found === "reused") return reusedId(requestId);
      if (typeof found === "number") return told({ id: found, next: "wait", outcome: undefined });
      return told(await advanceOnce(parts, run, present(found, "the new workflow"), true));
    },
  };
}

/** One too many does no harm: it finds nothing to do. */
export function advanceHandler(parts: HandlerParts): RawHandler {
  return {
    async raw({ messages }, run) {
      const { id, calls } = decode(orderCodec, messages[0] as Buffer);
      const row = asPartOfRun(parts.connection, "workflows", (state) => rowOf(state, id));
      if (row === undefined) return told({ id, next: "end", outcome: undefined });
      if (row.due_at === null || row.due_at > run.circumstances.time)
        return told({ id, next: "wait", outcome: undefined });
      return told(await new Advance(parts, run, row, calls).go(false));
    },
  };
}

export async function effectEnded(owner: string, ending: EffectEnding, parts: HandlerParts): Promise<void> {
  const [id = 0, index = 0] = owner.split(".").map(Number);
  const run = liveCaller();
  const row = asPartOfRun(parts.connection, "workflows", (state) => {
    const before = rowOf(state, id);
    if (before === undefined) return undefined;
    const journal: Journal = JSON.parse(before.journal);
    const effect = describeStep(journal.steps[index] as Step);
    const failed = (message: string): Ending => ({ error: storeError({ code: Code.aborted, message }) });
    let stored: Ending;
    try {
      stored =
        "error" in ending ? failed(`${effect} failed: ${ending.error}`) : { value: store(ending.result, effect) };
    } catch (error) {
      stored = { error: storeError(error) };
    }
    endStep(journal, index, stored, run.circumstances.time);
    const after = { ...before, journal: JSON.stringify(journal) };
    state.statement("UPDATE _eropsar_workflows SET journal = ? WHERE id = ?").run(after.journal, id);
    if (ending.later) makeDue(state, id);
    return after;
  });
  if (row !== undefined && !ending.later) await advanceOnce(parts, run, row, false);
}
