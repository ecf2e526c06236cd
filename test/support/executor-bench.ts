import { join } from "node:path";
import { decode, encode } from "../../dist/base/codec.js";
import { startExecution } from "../../dist/execution/start.js";
import { loadService } from "../../dist/replica/featured-service.js";
import { digestCall, migrateCall } from "../../dist/state/system-methods.js";
import { callCodec, replyCodec } from "../../dist/wire/call.js";

export const MODES = [
  { mode: "in-thread", isolated: false },
  { mode: "isolated", isolated: true },
];
export const TIME = Date.UTC(2024, 1, 29, 23, 30, 15, 250);
export const LAB = join(import.meta.dirname, "../execution/fixtures/lab.mjs");

/** Plays the scheduler's part against a real execution. Positions count from 1, as in History. */
export class Bench {
  reports = [];
  history = [];
  replies = new Map();
  writes = new Map();
  #stable = 0;
  #commit = undefined;
  #version = 0;
  #changedAt = [];
  #serial = 0;
  #waiters = new Set<() => void>();

  static async open({ stateFile, source = LAB, isolated = false, migrate = true, careful = false }) {
    const bench = new Bench();
    bench.service = await loadService(source);
    bench.stateFile = stateFile;
    bench.isolated = isolated;
    bench.execution = await startExecution({
      service: bench.service,
      stateFile: bench.stateFile,
      isolated,
      careful,
      // A commit that is due stops speculation until the test says that everything is stable.
      commitEveryMs: 3_600_000,
      onReports: (reports) => bench.#receive(reports),
    });
    bench.history.length = bench.execution.position;
    bench.#serial = bench.execution.position;
    if (migrate && bench.history.length === 0) {
      for (const [index, sql] of bench.service.migrations.entries()) await bench.settle(migrateCall({ index, sql }));
    }
    return bench;
  }

  #receive(reports) {
    for (const report of reports) {
      if (report.type === "restarted") this.#tellAgain(report.position);
      if (report.type !== "executed") this.reports.push(report);
      else if (report.version >= this.#changedAt[report.position]) {
        this.replies.set(report.position, report.reply);
        this.writes.set(report.position, report.writes);
      }
    }
    for (const waiter of this.#waiters) waiter();
  }

  /** A new writer has heard nothing. */
  #tellAgain(committed) {
    this.#sendHistory(committed + 1, this.history.slice(committed));
    this.stabilize(this.#stable);
    if (this.#commit) this.execution.send([this.#commit]);
  }

  #sendHistory(from, jobs) {
    const serials = jobs.map(({ serial }) => serial);
    this.execution.send([{ type: "history", version: this.#version, from, serials, jobs }]);
  }

  stabilize(position) {
    this.#stable = position;
    this.execution.send([{ type: "stable", position }]);
  }

  /** As a reader of this priority would. */
  wantCommit(position, priority = 9) {
    this.#commit = { type: "commit", position, priority };
    this.stabilize(position);
    this.execution.send([this.#commit]);
  }

  count(type, how = undefined) {
    return this.reports.filter((report) => report.type === type && report.how === how).length;
  }

  /** Resolves as soon as a report makes `probe` truthy. */
  when(probe) {
    return new Promise((resolve, reject) => {
      const waiter = () => {
        const value = probe();
        const end = this.reports.find(({ type }) => type === "fault" || type === "crashed");
        if (value) resolve(value);
        else if (end) reject(new Error(`${end.type}: ${end.message}`));
        if (value || end) this.#waiters.delete(waiter);
      };
      this.#waiters.add(waiter);
      waiter();
    });
  }

  reported(type, position = undefined) {
    const matches = (report) => report.type === type && (position === undefined || report.position === position);
    return this.when(() => this.reports.find(matches));
  }

  method(name) {
    return this.service.methods.find(({ path }) => path.endsWith(`/${name}`));
  }

  call(name, ...requests) {
    const { path, requestSerialize } = this.method(name);
    return { method: path, requestId: "", floor: undefined, metadata: [], messages: requests.map(requestSerialize) };
  }

  circumstances(priority = 5) {
    return { serial: ++this.#serial, clientId: "ann", priority, time: TIME, seed: Buffer.alloc(16, 7) };
  }

  job(call, priority = 5) {
    return { ...this.circumstances(priority), body: encode(callCodec, call), call };
  }

  /** Makes History from `from` on these jobs. */
  rewrite(from, jobs) {
    this.#version++;
    for (let at = from; at <= Math.max(this.history.length, from + jobs.length); at++) {
      this.replies.delete(at);
      this.#changedAt[at] = this.#version;
    }
    this.history.splice(from - 1, this.history.length, ...jobs);
    this.#sendHistory(from, jobs);
  }

  append(call, priority = 5) {
    this.rewrite(this.history.length + 1, [this.job(call, priority)]);
    return this.history.length;
  }

  insert(position, call, priority = 1) {
    this.rewrite(position, [this.job(call, priority), ...this.history.slice(position - 1)]);
    return position;
  }

  decoded(call, outcome) {
    const method = this.service.methods.find(({ path }) => path === call.method);
    const replies = method ? outcome.messages.map(method.responseDeserialize) : [];
    const json = replies[0]?.json;
    return { ...outcome, replies, value: json ? JSON.parse(json) : undefined };
  }

  async outcome(position) {
    const reply = await this.when(() => this.replies.get(position));
    return this.decoded(this.history[position - 1].call, decode(replyCodec, reply).outcome);
  }

  /** Runs a call and leaves it unstable. */
  run(call) {
    return this.outcome(this.append(call));
  }

  async commit() {
    const position = this.history.length;
    await this.outcome(position);
    this.wantCommit(position);
    await this.reported("committed", position);
  }

  async settle(call) {
    const outcome = await this.run(call);
    await this.commit();
    return outcome;
  }

  async digest() {
    await this.settle(digestCall());
    return (await this.reported("digest", this.history.length)).digest;
  }

  read(call, priority = 5) {
    return new Promise((resolve, reject) => {
      this.execution.read(call, this.circumstances(priority), (result) =>
        result instanceof Error ? reject(result) : resolve(this.decoded(call, result)),
      );
    });
  }

  /** A call of the lab service, whose handler runs `script` with `call`, `db` and `lab` in scope. */
  script(script, method = "Run") {
    return this.call(method, { script: String(script) });
  }

  /** When isolated at priority 1, which never runs aside, so that calls can share `memory`. */
  async value(script) {
    const outcome = await this.outcome(this.append(this.script(script), this.isolated ? 1 : 5));
    if (outcome.code !== 0) throw new Error(`status ${outcome.code}: ${outcome.details}`);
    return outcome.value;
  }

  /** Shows the writer that the method is slow at this priority, and waits until its calls run aside. */
  async teach(priority = 9, method = "Run") {
    const pidAt = async (at, script) => (await this.outcome(this.append(this.script(script, method), at))).value;
    const writer = await pidAt(1, "() => process.pid");
    while ((await pidAt(priority, "({ sleep }) => sleep(60).then(() => process.pid)")) === writer);
    await this.commit();
  }

  notes() {
    return this.value(({ db }) => db.prepare("SELECT text FROM note ORDER BY id").pluck().all());
  }
}

export const NO_SCHEMA = { featureTables: "", migrations: [] };
