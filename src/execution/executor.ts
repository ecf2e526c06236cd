import { crc32 } from "node:zlib";
import { assert, present } from "../base/assert.js";
import { decode, encode } from "../base/codec.js";
import { LIMITS } from "../base/limits.js";
import {
  type Call,
  Code,
  callCodec,
  commitsAtOnce,
  MIGRATE,
  methodOf,
  type Outcome,
  refusal,
  replyCodec,
} from "./call.js";
import type { Machine } from "./machine.js";
import type { Command, Job, Report, RequestName } from "./protocol.js";
import {
  checksumOfMessages,
  ReplyTable,
  type ReplyTableBounds,
  replyKey,
  type StoredReply,
  type TableMark,
} from "./reply-table.js";

export interface ExecutorHost {
  report(report: Report): void;
  /** Monotonic milliseconds. */
  now(): number;
  /** Calls `resume()` after the delay, in place of any earlier request. 0 means once waiting commands are read. */
  resumeIn(delayMs: number): void;
  /** The executor has just committed a system request, and has run nothing after it. */
  committedSystemCall(method: string, position: number): void;
  /** A fault of this replica. The executor does nothing more. */
  failed(error: unknown): void;
}

export interface ExecutorOptions {
  /** Handlers share the thread that does consensus, so a less urgent one would hold up a finished reply. */
  readonly sharesThread: boolean;
  readonly replyTable?: ReplyTableBounds;
  readonly commitEveryMs?: number;
}

/** A job that has started, and still has its checkpoint. */
interface Started {
  readonly job: Job;
  readonly method: string;
  readonly tableBefore: TableMark;
  readonly runsBefore: number;
}

const COMMIT_EVERY_MS = 100;
/** A busy executor commits less often, since each commit writes the same hot pages again. */
const COMMIT_DELAY_MS_PER_JOB = 0.5;
const MAX_UNCOMMITTED = 5000;
/** SQLite slows down sharply past about a thousand open savepoints. */
const MAX_CHECKPOINTS = 1000;
const SLICE_MS = 2;

/** Runs History in order, ahead of stability, and undoes what the scheduler takes back. */
export class Executor {
  readonly #table: ReplyTable;
  /** History after `#settled`; the first `#started.length` jobs have been started. */
  #jobs: Job[] = [];
  #started: Started[] = [];
  #running: Started | undefined;
  /** Undefined when it is committed too. */
  #lastSettled: Started | undefined;
  #committed: number;
  /** Work up to here is stable and has no checkpoints any more. */
  #settled: number;
  #stable: number;
  #version = 0;
  #runs = 0;
  #commitDueAt = Number.POSITIVE_INFINITY;
  #reader: { position: number; priority: number } | undefined;
  #lastMethod = { name: "", checksum: 0 };
  #resuming = false;
  #failed = false;

  constructor(
    private readonly machine: Machine,
    private readonly host: ExecutorHost,
    private readonly options: ExecutorOptions,
  ) {
    const { position, ...stored } = machine.load();
    const bounds = options.replyTable ?? { replies: LIMITS.storedReplies, bytes: LIMITS.storedReplyBytes };
    this.#table = new ReplyTable(bounds, MAX_UNCOMMITTED, Math.floor(host.now() * 1e6) | 0, stored);
    this.#committed = position;
    this.#settled = position;
    this.#stable = position;
  }

  get committed(): number {
    return this.#committed;
  }

  /** The job in progress, if any. */
  get running(): { readonly position: number; readonly job: Job } | undefined {
    return this.#running && { position: this.#lep + 1, job: this.#running.job };
  }

  get #lep(): number {
    return this.#settled + this.#started.length - (this.#running ? 1 : 0);
  }

  handle(commands: readonly Command[]): void {
    this.#guarded(() => {
      for (const command of commands) this.#obey(command);
    });
    this.resume();
  }

  /** Starts the job in progress again. For a host that has cut off the executor's stack in the midst of a handler. */
  abandonRun(): void {
    this.#resuming = false;
    this.#guarded(() => this.#rollBackTo(this.#lep));
  }

  resume(): void {
    if (this.#resuming) return;
    this.#resuming = true;
    this.#guarded(() => this.#work());
    this.#resuming = false;
  }

  #guarded(action: () => void): void {
    if (this.#failed) return;
    try {
      action();
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(error: unknown): void {
    this.#failed = true;
    this.host.failed(error);
  }

  #obey(command: Command): void {
    if (command.type === "history") {
      assert(command.from > this.#stable, "stable positions never change");
      this.#rollBackTo(command.from - 1);
      const replaced = this.#jobs.splice(command.from - 1 - this.#settled);
      this.#jobs.push(
        ...(replaced.length === 0 ? command.jobs : named(command.serials, [...replaced, ...command.jobs])),
      );
      this.#version = command.version;
    } else if (command.type === "stable") {
      this.#stable = Math.max(this.#stable, command.position);
    } else if (command.type === "commit") {
      if (command.position <= this.#committed) return;
      this.#reader = {
        position: Math.min(command.position, this.#reader?.position ?? command.position),
        priority: Math.min(command.priority, this.#reader?.priority ?? command.priority),
      };
    } else {
      const reply = this.#recall(command);
      this.host.report({ type: "recalled", query: command.query, reply, forgotten: this.#table.forgotten });
    }
  }

  #recall({ clientId, requestId, method, messages }: RequestName): Buffer | undefined {
    const found = this.#table.find(replyKey(clientId, requestId));
    if (found?.method !== crc32(method) || found.position > this.#stable) return undefined;
    if (found.messages === messages) return found.reply;
    return encode(replyCodec, { position: 0, priority: 0, outcome: reused(requestId) });
  }

  #rollBackTo(position: number): void {
    const [first] = this.#started.splice(position - this.#settled);
    if (first === undefined) return;
    this.#running = undefined;
    this.#table.rollBack(first.tableBefore);
    if (this.#runs > first.runsBefore) this.machine.undo(this.#runs - first.runsBefore);
    this.#runs = first.runsBefore;
  }

  #work(): void {
    const sliceEnd = this.host.now() + SLICE_MS;
    if (this.#running && this.#readerOutranks(this.#running.job)) this.#rollBackTo(this.#lep);
    while (!this.#running && !this.#failed) {
      const now = this.host.now();
      const next = this.#jobs[this.#started.length];
      const wantsCommit = this.#wantsCommit(next, now);
      // Savepoints cannot be released or committed in part, so speculation pauses until all of it is stable.
      if (this.#lep <= this.#stable) this.#settle();
      else if (wantsCommit || this.#started.length >= MAX_CHECKPOINTS) return;
      if (wantsCommit) this.#commit();
      const clean = this.#lep === this.#committed;
      if (next === undefined || now >= sliceEnd) {
        if (next || !clean) this.host.resumeIn(next ? 0 : Math.max(this.#commitDueAt - now, 1));
        return;
      }
      const latestAt = now + (this.options.commitEveryMs ?? COMMIT_EVERY_MS);
      this.#commitDueAt = clean ? latestAt : Math.min(latestAt, this.#commitDueAt + COMMIT_DELAY_MS_PER_JOB);
      this.#start(next, now);
    }
  }

  /** A more urgent reader must not wait for the commit that a running handler holds up. */
  #readerOutranks(job: Job): boolean {
    const reader = this.#reader;
    if (reader === undefined || reader.priority >= job.priority) return false;
    return reader.position <= this.#lep && this.#lep >= this.#stable;
  }

  #wantsCommit(next: Job | undefined, now: number): boolean {
    const last = this.#started.at(-1) ?? this.#lastSettled;
    if (last === undefined) return false;
    if (commitsAtOnce(last.method) || this.#lep - this.#committed >= MAX_UNCOMMITTED) return true;
    // SQLite switches foreign keys only between transactions, and a migration may need them off.
    if (next !== undefined && methodOf(next.body) === MIGRATE) return true;
    if (this.#reader !== undefined && this.#reader.position <= this.#lep) return true;
    const lessUrgentIsNext = next !== undefined && next.priority > last.job.priority;
    if (lessUrgentIsNext && (this.options.sharesThread || this.machine.holdsEffects)) return true;
    return now >= this.#commitDueAt && !this.machine.commitWouldWait;
  }

  #settle(): void {
    if (this.#started.length === 0) return;
    this.machine.settle();
    this.#settled = this.#lep;
    this.#jobs.splice(0, this.#started.length);
    this.#lastSettled = this.#started.at(-1);
    this.#started = [];
    this.#runs = 0;
  }

  #commit(): void {
    const position = this.#lep;
    const { method } = present(this.#lastSettled, "work to commit");
    this.machine.commit({ position, replies: this.#table.commit(), forgotten: this.#table.forgotten });
    this.#lastSettled = undefined;
    this.#committed = position;
    if (this.#reader !== undefined && this.#reader.position <= position) this.#reader = undefined;
    this.host.report({ type: "committed", position });
    if (commitsAtOnce(method)) this.host.committedSystemCall(method, position);
  }

  #start(job: Job, startedAt: number): void {
    const call = decode(callCodec, job.body);
    const position = this.#lep + 1;
    const started: Started = { job, method: call.method, tableBefore: this.#table.mark(), runsBefore: this.#runs };
    const replyWith = (outcome: Outcome): Buffer => encode(replyCodec, { position, priority: job.priority, outcome });
    this.#started.push(started);

    const key = call.requestId === "" ? undefined : replyKey(job.clientId, call.requestId);
    const method = key === undefined ? 0 : this.#checksumOfMethod(call.method);
    const messages = key === undefined ? 0 : checksumOfMessages(call.messages);
    const repeat = key === undefined ? undefined : this.#answerRepeat(call, this.#table.find(key), method, messages);
    if (repeat !== undefined) {
      this.#executed(position, Buffer.isBuffer(repeat) ? repeat : replyWith(repeat), 0, startedAt);
      return;
    }

    this.#running = started;
    this.#runs++;
    this.machine.run(call, job, (result) => {
      if (this.#running !== started) return;
      if (result instanceof Error) return this.#fail(result);
      this.#running = undefined;
      const reply = replyWith(result);
      if (key !== undefined) this.#table.add({ key, position, method, messages, reply });
      this.#executed(position, reply, this.machine.writes ?? 0, startedAt);
      if (!this.#resuming) this.host.resumeIn(0);
    });
  }

  /** The first reply or a refusal, unless the call is new. */
  #answerRepeat(
    call: Call,
    earlier: StoredReply | undefined,
    method: number,
    messages: number,
  ): Buffer | Outcome | undefined {
    if (earlier?.method === method && earlier.messages === messages) return earlier.reply;
    if (earlier !== undefined) return reused(call.requestId);
    if (call.floor === undefined || call.floor >= this.#table.forgotten) return undefined;
    const details = "the request is older than the reply table, so it is not run again; its outcome is unknown";
    return refusal(Code.aborted, details, "forgotten");
  }

  #checksumOfMethod(name: string): number {
    if (name !== this.#lastMethod.name) this.#lastMethod = { name, checksum: crc32(name) };
    return this.#lastMethod.checksum;
  }

  #executed(position: number, reply: Buffer, writes: number, startedAt: number): void {
    const runMicros = Math.round((this.host.now() - startedAt) * 1000);
    this.host.report({ type: "executed", version: this.#version, position, reply, writes, runMicros });
  }
}

function named(serials: readonly number[], jobs: readonly Job[]): Job[] {
  const known = new Map(jobs.map((job) => [job.serial, job]));
  return serials.map((serial) => present(known.get(serial), "a job named by History"));
}

function reused(requestId: string): Outcome {
  const details = `request id ${JSON.stringify(requestId)} was already used for a different call`;
  return refusal(Code.invalidArgument, details, "not-run");
}
