import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import Database from "better-sqlite3";
import { decode, encode } from "../base/codec.js";
import { UserError } from "../base/errors.js";
import type { Command, Report } from "../execution/executor/protocol.js";
import { ReadLoop } from "../execution/reading/read-loop.js";
import { ExecutorLoop } from "../execution/writing/executor-loop.js";
import type { TestHost } from "../server/feature.js";
import { type LogLine, linesOf } from "../service/handlers/log.js";
import type { Service } from "../service/load-service.js";
import { importState } from "../state/initial-state.js";
import { type Circumstances, soon } from "../state/run.js";
import { migrateCall } from "../state/system-methods.js";
import { type Call, Code, callCodec, type Outcome, type Reply, replyCodec } from "../wire/call.js";

type Caller = Parameters<TestHost["order"]>[1];

const DEFAULT_PRIORITY = 5;
const folders = new Set<string>();
const remove = (folder: string): void => rmSync(folder, { recursive: true, force: true });
process.once("exit", () => folders.forEach(remove));

/**
 * A replica's executor and reader on a temporary state, with no group, for one request at a time.
 * It waits for no timer, so it works under a test's fake ones.
 */
export class LoneReplica implements TestHost {
  db!: Database.Database;
  readonly logs: LogLine[] = [];
  readonly #folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  #writer: ExecutorLoop | undefined;
  #reader: ReadLoop | undefined;
  #serial = 0;
  #position = 0;
  #closed = false;
  #reply: Reply | undefined;
  #answer: (result: Reply | Error) => void = () => {};

  constructor(
    readonly service: Service,
    public now: number,
    private readonly seed: Buffer,
  ) {
    folders.add(this.#folder);
  }

  async open(initialState: string | undefined): Promise<void> {
    const { service } = this;
    const stateFile = join(this.#folder, "state.db");
    if (initialState !== undefined) await importState(initialState, stateFile, service);
    this.#writer = await ExecutorLoop.open(
      service,
      { stateFile, commitEveryMs: 0 },
      { sharesThread: true, report: (report) => this.#reported(report), wake: () => this.#write([]) },
    );
    this.#position = this.#writer.position;
    for (const [index, sql] of service.migrations.entries()) {
      const { outcome } = await this.order(migrateCall({ index, sql }));
      if (outcome.code !== Code.ok) throw new UserError(outcome.details);
    }
    // So that one more migration leaves a test's random values as they were.
    this.#serial = Math.max(this.#serial, 1_000_000);
    this.db = new Database(stateFile);
    this.#reader = new ReadLoop(service, stateFile, {
      answer: (_id, result) => this.#answer(result instanceof Error ? result : this.#replyOf(result)),
      wake: () => soon(undefined, () => this.#reader?.turn([])),
    });
  }

  order(call: Call, caller?: Caller): Promise<Reply> {
    return this.#request(caller, (circumstances) => {
      const { serial } = circumstances;
      const position = ++this.#position;
      const jobs = [{ ...circumstances, body: encode(callCodec, call) }];
      this.#write([
        { type: "history", version: position, from: position, serials: [serial], jobs },
        { type: "stable", position },
      ]);
    });
  }

  read(call: Call, caller?: Caller): Promise<Reply> {
    return this.#request(caller, (circumstances) =>
      this.#reader?.turn([{ type: "read", id: circumstances.serial, long: false, call, circumstances }]),
    );
  }

  async close(): Promise<void> {
    const [writer, reader] = [this.#writer, this.#reader];
    [this.#writer, this.#reader, this.#closed] = [undefined, undefined, true];
    this.#answer(new UserError("the service was closed before the handler had answered"));
    reader?.close();
    this.db?.close();
    await writer?.close();
    folders.delete(this.#folder);
    remove(this.#folder);
  }

  #request(caller: Caller, start: (circumstances: Circumstances) => void): Promise<Reply> {
    const { clientId = "", priority = DEFAULT_PRIORITY } = caller ?? {};
    return new Promise((resolve, reject) => {
      if (this.#closed) throw new UserError("the service is closed");
      this.#answer = (result) => (result instanceof Error ? reject(result) : resolve(result));
      start({ serial: ++this.#serial, clientId, priority, time: this.now, seed: this.seed });
    });
  }

  #replyOf(outcome: Outcome): Reply {
    this.logs.push(...linesOf(outcome.log));
    return { position: this.#position, priority: 0, outcome };
  }

  #write(commands: readonly Command[]): void {
    soon(undefined, () => this.#writer?.turn(commands));
  }

  #reported(report: Report): void {
    if (report.type === "executed") {
      this.#reply = decode(replyCodec, report.reply);
      this.logs.push(...linesOf(report.log));
    }
    if (report.type === "committed" && this.#reply !== undefined) this.#answer(this.#reply);
    if (report.type === "fault" || report.type === "crashed") {
      this.#answer(new UserError(report.message));
      this.#closed = true;
    }
  }
}
