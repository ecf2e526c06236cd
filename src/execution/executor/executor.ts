import { crc32 } from "node:zlib";
import { decode, encode } from "../../base/codec.js";
import { assert, present } from "../../base/errors.js";
import { LIMITS } from "../../base/limits.js";
import { ANY_RESULT, resultOf } from "../../scheduling/results.js";
import {
  type Call,
  Code,
  callCodec,
  commitsAtOnce,
  DIGEST,
  MIGRATE,
  methodOf,
  type Outcome,
  refusal,
  replyCodec,
  reusedId,
} from "../../wire/call.js";
import { BackOffs } from "./back-offs.js";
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

interface ExecutorHost {
  report(report: Report): void;
  /** Monotonic milliseconds. */
  now(): number;
  /** Calls `resume()` after the delay, in place of any earlier request. 0 means once waiting commands are read. */
  resumeIn(delayMs: number): void;
  /** A fault of this replica. The executor does nothing more. */
  failed(error: unknown): void;
}

interface ExecutorOptions {
  /** Handlers share the thread that does consensus, so a less urgent one would hold up a finished reply. */
  readonly sharesThread: boolean;
  readonly replyTable?: ReplyTableBounds;
  readonly commitEveryMs?: number;
  /**
   * The last executor died outside any run. What a stable request leaves behind may do that at every replay, so for a
   * while each is committed before its leftovers get to run.
   */
  readonly careful?: boolean;
}

/** A job that has started, and still has its checkpoint. */
interface Started {
  readonly job: Job;
  readonly method: string;
  readonly tableBefore: TableMark;
  readonly runsBefore: number;
  /** Once it has ended. */
  reply: Buffer | undefined;
  writes: number;
}

const COMMIT_EVERY_MS = 100;
/** A busy executor commits less often, since each commit writes the same hot pages again. */
const COMMIT_DELAY_MS_PER_JOB = 0.5;
/** While the replica waits for commits, a busy executor makes one this often. Each costs it a wait for a decision. */
const WANTED_COMMIT_EVERY_MS = 50;
const MAX_UNCOMMITTED = 5000;
/** SQLite slows down sharply past about a thousand open savepoints. */
const MAX_CHECKPOINTS = 1000;
const SLICE_MS = 2;
/** More than the last executor can have run without a commit. */
const CAREFUL_JOBS = MAX_UNCOMMITTED + 1;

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
  /** What the group has agreed on for the last positions up to `#stable`. */
  #agreed: readonly number[] = [];
  #version = 0;
  #runs = 0;
  #commitDueAt = Number.POSITIVE_INFINITY;
  #committedAt = 0;
  #reader: { position: number; priority: number } | undefined;
  #lastMethod = { name: "", checksum: 0 };
  /** The serials of requests that were undone, until their next turn. */
  readonly #undone = new Set<number>();
  /** The job in progress, if it was undone before and that is not reported yet. */
  #rerun: Job | undefined;
  readonly #backOffs: BackOffs;
  #awaitsDigest = false;
  #carefulJobs: number;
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
    this.#backOffs = new BackOffs(machine);
    this.#committed = position;
    this.#settled = position;
    this.#stable = position;
    this.#carefulJobs = options.careful ? CAREFUL_JOBS : 0;
  }

  get committed(): number {
    return this.#committed;
  }

  get careful(): boolean {
    return this.#carefulJobs > 0;
  }

  /** The next job will start without a further command. */
  get isBackingOff(): boolean {
    return this.#backOffs.holdsOne;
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

  /** Undoes the job in progress, which was aborted from outside. */
  abandonRun(): void {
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
      const kept = replaced.length === 0 ? undefined : new Set(command.serials);
      for (const { serial } of replaced) if (!kept?.has(serial)) this.#forget(serial);
      this.#version = command.version;
    } else if (command.type === "stable") {
      if (command.position >= this.#stable) [this.#stable, this.#agreed] = [command.position, command.results ?? []];
    } else if (command.type === "commit") {
      if (command.position <= this.#committed) return;
      this.#reader = {
        position: Math.min(command.position, this.#reader?.position ?? command.position),
        priority: Math.min(command.priority, this.#reader?.priority ?? command.priority),
      };
    } else if (command.type === "digestStarted") {
      if (command.position === this.#committed) this.#awaitsDigest = false;
    } else if (command.type === "backOff") {
      if (this.#backOffs.set(command)) this.#undone.add(command.serial);
    } else {
      const reply = this.#recall(command);
      this.host.report({ type: "recalled", query: command.query, reply, forgotten: this.#table.forgotten });
    }
  }

  #recall({ clientId, requestId, method, messages }: RequestName): Buffer | undefined {
    const found = this.#table.find(replyKey(clientId, requestId));
    if (found?.method !== crc32(method) || found.position > this.#stable) return undefined;
    if (found.messages === messages) return found.reply;
    return encode(replyCodec, { position: 0, priority: 0, outcome: reusedId(requestId) });
  }

  #rollBackTo(position: number): void {
    const undone = this.#started.splice(position - this.#settled);
    const [first] = undone;
    if (first === undefined) return;
    for (const { job } of this.machine.kept?.waitsToBegin ? undone.slice(0, -1) : undone) this.#undone.add(job.serial);
    this.#running = undefined;
    this.#table.rollBack(first.tableBefore);
    if (this.#runs > first.runsBefore) this.machine.undo(this.#runs - first.runsBefore);
    this.#runs = first.runsBefore;
  }

  #forget(serial: number): void {
    if (this.#undone.size > 0) this.#undone.delete(serial);
    this.machine.kept?.forget(serial);
  }

  #work(): void {
    const sliceEnd = this.host.now() + SLICE_MS;
    if (this.#running && this.#readerOutranks(this.#running.job)) this.#rollBackTo(this.#lep);
    while (!this.#running && !this.#failed) {
      const now = this.host.now();
      const next = this.#jobs[this.#started.length];
      const backOffMs = this.#backOffs.waitMs(
        this.#jobs,
        this.#started.length,
        this.#lep + 1,
        this.#lep < this.#stable,
        now,
      );
      const wantsCommit = this.#wantsCommit(next, now);
      if (this.#differs()) return;
      // Savepoints cannot be released or committed in part, so speculation pauses until all of it is stable.
      if (this.#lep <= this.#stable) this.#settle();
      else if (wantsCommit || this.#started.length >= MAX_CHECKPOINTS) {
        this.host.report({ type: "paused", position: this.#lep });
        return;
      }
      if (wantsCommit && this.#awaitsDigest) return;
      if (wantsCommit) this.#commit();
      const clean = this.#lep === this.#committed;
      if (backOffMs > 0) {
        this.host.resumeIn(clean ? backOffMs : Math.max(Math.min(backOffMs, this.#commitDueAt - now), 1));
        return;
      }
      if (next === undefined || now >= sliceEnd) {
        if (next || !clean) this.host.resumeIn(next ? 0 : Math.max(this.#commitDueAt - now, 1));
        return;
      }
      const latestAt = now + (this.options.commitEveryMs ?? COMMIT_EVERY_MS);
      this.#commitDueAt = clean ? latestAt : Math.min(latestAt, this.#commitDueAt + COMMIT_DELAY_MS_PER_JOB);
      this.#start(next, now);
    }
  }

  /** Whether work that is about to be settled has another result than the group's, which must never be committed. */
  #differs(): boolean {
    if (this.#lep > this.#stable || this.#agreed.length === 0) return false;
    const offset = this.#settled - (this.#stable - this.#agreed.length);
    return this.#started.some(({ reply, writes }, index) => {
      const agreed = this.#agreed[offset + index] ?? ANY_RESULT;
      return agreed !== ANY_RESULT && reply !== undefined && agreed !== resultOf(reply, writes);
    });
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
    if (this.careful && this.#lep <= this.#stable) return true;
    const lessUrgentIsNext = next !== undefined && next.priority > last.job.priority;
    if (lessUrgentIsNext && this.options.sharesThread) return true;
    if (this.machine.wantsCommit && !this.#awaitsDigest) {
      if (next === undefined || lessUrgentIsNext || now >= this.#committedAt + WANTED_COMMIT_EVERY_MS) return true;
    }
    return now >= this.#commitDueAt && !this.#awaitsDigest;
  }

  #settle(): void {
    if (this.#started.length === 0) return;
    this.machine.settle();
    for (const { job } of this.#started) this.#forget(job.serial);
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
    this.#committedAt = this.host.now();
    if (this.#reader !== undefined && this.#reader.position <= position) this.#reader = undefined;
    this.host.report({ type: "committed", position });
    this.#awaitsDigest = method === DIGEST;
    if (this.#awaitsDigest) this.host.report({ type: "digestDue", position });
  }

  #start(job: Job, startedAt: number): void {
    const call = decode(callCodec, job.body);
    const position = this.#lep + 1;
    const started: Started = {
      job,
      method: call.method,
      tableBefore: this.#table.mark(),
      runsBefore: this.#runs,
      reply: undefined,
      writes: 0,
    };
    const replyWith = (outcome: Outcome): Buffer => encode(replyCodec, { position, priority: job.priority, outcome });
    this.#started.push(started);

    const key = call.requestId === "" ? undefined : replyKey(job.clientId, call.requestId);
    const method = key === undefined ? 0 : this.#checksumOfMethod(call.method);
    const messages = key === undefined ? 0 : checksumOfMessages(call.messages);
    const repeat = key === undefined ? undefined : this.#answerRepeat(call, this.#table.find(key), method, messages);
    if (repeat !== undefined) {
      this.#forget(job.serial);
      this.#executed(started, position, Buffer.isBuffer(repeat) ? repeat : replyWith(repeat), 0, startedAt);
      return;
    }

    this.#running = started;
    this.#runs++;
    if (this.#carefulJobs > 0) this.#carefulJobs--;
    if (this.#undone.size > 0 && this.#undone.delete(job.serial)) this.#rerun = job;
    // Now, if it is certain, since a run that is killed never returns.
    if (this.#rerun !== undefined && !this.machine.kept?.keeps(job.serial)) this.#reportRerun();
    this.machine.run(call, job, (result) => {
      if (this.#running !== started) return;
      if (result instanceof Error) return this.#fail(result);
      this.#running = undefined;
      this.#reportRerun();
      const reply = replyWith(result);
      if (key !== undefined) this.#table.add({ key, position, method, messages, reply });
      this.#executed(started, position, reply, this.machine.writes ?? 0, startedAt, result.log);
      if (this.#resuming) return;
      if (this.careful) this.resume();
      else this.host.resumeIn(0);
    });
    this.#reportRerun();
  }

  #reportRerun(): void {
    if (this.#rerun === undefined) return;
    const { serial, priority } = this.#rerun;
    this.#rerun = undefined;
    this.host.report({
      type: "rerun",
      serial,
      priority,
      how: this.machine.kept?.keeps(serial) ? "resumed" : "repeated",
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
    if (earlier !== undefined) return reusedId(call.requestId);
    if (call.floor === undefined || call.floor >= this.#table.forgotten) return undefined;
    const details = "the request is older than the reply table, so it is not run again; its outcome is unknown";
    return refusal(Code.aborted, details, "forgotten");
  }

  #checksumOfMethod(name: string): number {
    if (name !== this.#lastMethod.name) this.#lastMethod = { name, checksum: crc32(name) };
    return this.#lastMethod.checksum;
  }

  #executed(
    started: Started,
    position: number,
    reply: Buffer,
    writes: number,
    startedAt: number,
    log?: readonly string[],
  ): void {
    started.reply = reply;
    started.writes = writes;
    const runMicros = Math.round((this.host.now() - startedAt) * 1000);
    this.host.report({ type: "executed", version: this.#version, position, reply, writes, runMicros, log });
  }
}

function named(serials: readonly number[], jobs: readonly Job[]): Job[] {
  const known = new Map(jobs.map((job) => [job.serial, job]));
  return serials.map((serial) => present(known.get(serial), "a job named by History"));
}
