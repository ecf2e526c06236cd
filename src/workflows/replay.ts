import type { EventEmitter } from "node:events";
import { decode } from "../base/codec.js";
import { present } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import type { Handler } from "../service/handlers/invoke.js";
import { Response } from "../service/handlers/response.js";
import { unaryCall } from "../service/handlers/server-calls.js";
import type { Flow } from "../service/module.js";
import { RefusedError, type Run } from "../state/run.js";
import { Code, callCodec, failure, type Outcome } from "../wire/call.js";
import { restore, restoreError, store } from "./stored-values.js";
import type { WorkflowRow } from "./tables.js";

/** One step of a journal. These are stored as JSON, so a field can be added but never changed. */
export interface Step {
  readonly kind: "transaction" | "repeat" | "effect" | "sleep" | "signal";
  /** Of an effect or a signal. */
  readonly name?: string;
  /** When a sleep or a wait began, and when it ends. */
  span?: [from: number, until: number];
  /** The latest of a repeat. */
  cursor?: string;
  end?: Ending & { readonly at: number };
}

export type Ending = { readonly value: string } | { readonly error: string };

export interface Journal {
  readonly beganAt: number;
  readonly steps: Step[];
  /** The steps that have ended, in the order in which the function learns of it. */
  readonly ended: number[];
  /** How many of those it has learned of in earlier requests. */
  seen: number;
}

/** A step that the function has asked for in this run of it. */
export interface Asked {
  readonly index: number;
  readonly step: Step;
  /** The function of a transaction or a repeat, an effect as it is recorded, or the length of a wait. */
  readonly argument: unknown;
  /** The journal did not have it, and nothing has been done about it yet. */
  isNew: boolean;
  readonly settle: (ending: Ending) => void;
}

const LONGEST_WAIT_MS = 100 * 365 * 86_400_000;
const OUTSIDE_A_STEP =
  "a workflow may use the database, or make the context write, only inside flow.transaction or flow.repeat";

/** A tick that a microtask asks for comes after all other microtasks, so by then the function can do no more. */
const quiet = async (): Promise<void> => new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));

export function lengthOf(what: string, ms: unknown): number {
  if (typeof ms === "number" && ms <= LONGEST_WAIT_MS) return Math.max(0, Math.ceil(ms));
  throw new RefusedError(`${what} must be a number of milliseconds, of at most 100 years`);
}

export function nameOf(what: string, name: unknown): string {
  if (typeof name === "string" && name !== "" && Buffer.byteLength(name) <= LIMITS.idBytes) return name;
  throw new RefusedError(`${what} must be text of 1 to ${LIMITS.idBytes} bytes`);
}

export function describeStep({ kind, name }: Pick<Step, "kind" | "name">): string {
  return name === undefined ? `a ${kind}` : `${kind} ${JSON.stringify(name)}`;
}

/**
 * One run of a workflow's function, from its start. The function moves only when it is told that a step has ended, and
 * it is told in the journal's order, with that moment's time and random values. So every run takes the same way.
 */
export class Replay {
  readonly asked: Asked[] = [];
  /** Set once the function has returned or thrown. */
  outcome: Outcome | undefined;
  /** How the code differs from the journal. */
  mismatch: string | undefined;
  #told = 0;
  #toldBytes = 0;
  #inBody = false;

  constructor(
    private readonly row: WorkflowRow,
    private readonly journal: Journal,
    private readonly run: Run,
    private readonly checkEffect: (name: unknown, payload: unknown) => { readonly name: string },
  ) {}

  get open(): Asked[] {
    return this.asked.filter(({ step }) => step.end === undefined);
  }

  /** Brings the function to where the journal ends. */
  async start({ handle, definition }: Handler): Promise<void> {
    const { journal } = this;
    const known = journal.steps.length;
    const call = decode(callCodec, this.row.call);
    const response = new Response(definition.responseSerialize);
    this.run.replaying = this.row.journal !== "";
    await this.#move(journal.beganAt, () => {
      const body = async (): Promise<unknown> => {
        const request = definition.requestDeserialize(Buffer.from(call.messages[0] ?? []));
        const serverCall = unaryCall({ call, run: this.run, response }, request) as EventEmitter & { context: object };
        Object.defineProperty(serverCall.context, "now", { get: () => this.run.circumstances.time });
        return handle(serverCall, this.#flow);
      };
      void body()
        .then(
          (reply) => this.#forgottenWrite() ?? response.add(reply ?? {}) ?? response.succeeded(),
          (error) => response.failed(error),
        )
        .then((outcome) => {
          this.outcome = outcome;
        });
    });
    while (this.#told < journal.seen && this.#goesOn) await this.#tellNext();
    this.run.replaying = false;
    if (this.#told < journal.seen || this.asked.length < known) {
      const index = Math.min(this.asked.length, known - 1);
      this.mismatch ??= `the code no longer comes to step ${index + 1}, ${describeStep(journal.steps[index] as Step)}`;
    }
    await this.catchUp();
  }

  /** Tells the function of the steps that have ended since. */
  async catchUp(): Promise<void> {
    while (this.#told < this.journal.ended.length && this.#goesOn) await this.#tellNext();
    this.journal.seen = this.#told;
  }

  /** An OK would hide that it is dropped. A repeat that was begun earlier has lost a race, as was meant. */
  #forgottenWrite(): Outcome | undefined {
    const lost = this.open.find(({ step, isNew }) => step.kind === "transaction" || (step.kind === "repeat" && isNew));
    const details = lost && `the workflow returned before step ${lost.index + 1}, ${describeStep(lost.step)}, had run`;
    return lost && failure(Code.failedPrecondition, `${details}; await it`);
  }

  get #goesOn(): boolean {
    return this.outcome === undefined && this.mismatch === undefined;
  }

  async #tellNext(): Promise<void> {
    const index = this.journal.ended[this.#told] as number;
    const step = this.journal.steps[index] as Step;
    const ending = present(step.end, "the end of a step that has ended");
    const asked = this.asked[index];
    if (asked === undefined) {
      this.mismatch = `the code no longer comes to step ${index + 1}, ${describeStep(step)}`;
      return;
    }
    this.#told++;
    this.#toldBytes += ("value" in ending ? ending.value : ending.error).length;
    await this.#move(ending.at, () => asked.settle(ending));
  }

  async #move(time: number, push: () => void): Promise<void> {
    const { run, row } = this;
    const resume = run.assume({
      clientId: row.client,
      priority: row.priority,
      time,
      seed: row.seed,
      serial: this.#told,
    });
    [run.barred, this.#inBody] = [OUTSIDE_A_STEP, true];
    push();
    await quiet();
    [run.barred, this.#inBody] = [undefined, false];
    resume();
    run.assertLive();
  }

  readonly #flow: Flow = {
    transaction: (fn) => this.#ask(() => [{ kind: "transaction" }, functionOf("flow.transaction", fn)]),
    repeat: (first, fn) =>
      this.#ask(() => [{ kind: "repeat", cursor: store(first, "the first cursor") }, functionOf("flow.repeat", fn)]),
    effect: (name, payload) =>
      this.#ask(() => {
        const checked = this.checkEffect(name, payload);
        return [{ kind: "effect", name: checked.name }, checked];
      }),
    sleep: (ms) => this.#ask(() => [{ kind: "sleep" }, lengthOf("the length of a sleep", ms)]),
    waitForSignal: (name, timeoutMs) =>
      this.#ask(() => [{ kind: "signal", name: nameOf("a signal's name", name) }, lengthOf("the timeout", timeoutMs)]),
  };

  /** A step that is refused takes no place in the journal, since the same code refuses it in every run. */
  #ask<T>(describe: () => [Step, unknown]): Promise<T> {
    const promise = new Promise<T>((resolve, reject) => {
      if (!this.#inBody) throw new RefusedError("a step cannot begin inside another, or after the workflow has ended");
      const [wanted, argument] = describe();
      const index = this.asked.length;
      const recorded = this.journal.steps[index];
      if (index >= LIMITS.workflowSteps || this.#toldBytes > LIMITS.journalBytes) throw journalIsFull();
      if (recorded !== undefined && (recorded.kind !== wanted.kind || recorded.name !== wanted.name)) {
        this.mismatch ??= `step ${index + 1} was ${describeStep(recorded)}, and is now ${describeStep(wanted)}`;
      }
      if (this.mismatch !== undefined) return;
      if (recorded === undefined) this.journal.steps.push(wanted);
      const settle = (ending: Ending): void =>
        "value" in ending ? resolve(restore(ending.value) as T) : reject(restoreError(ending.error));
      this.asked.push({ index, step: recorded ?? wanted, argument, isNew: recorded === undefined, settle });
    });
    // Of steps that are begun together, one may fail before the function awaits it.
    promise.catch(() => {});
    return promise;
  }
}

function functionOf(step: string, fn: unknown): unknown {
  if (typeof fn === "function") return fn;
  throw new RefusedError(`${step} takes a function, as in () => placeOrder(db, request)`);
}

function journalIsFull(): Error {
  const limits = `${LIMITS.workflowSteps} steps, whose results hold at most ${LIMITS.journalBytes} bytes`;
  const message = `a workflow has at most ${limits}; use flow.repeat, or start another workflow to go on`;
  return Object.assign(new RefusedError(message), { code: Code.resourceExhausted });
}
