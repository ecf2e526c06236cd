import { UserError } from "../base/errors.js";
import type { Service } from "../service/load-service.js";
import { Scanner } from "../state/scans/scanner.js";
import { type Command, type ExecutorLink, faultReport, type Readers, type Report } from "./executor/protocol.js";
import { sourceOf } from "./processes/handler-process.js";
import { Spare } from "./processes/spare.js";
import { inThreadLane, isolatedLane } from "./reading/lane.js";
import { ReadPool } from "./reading/read-pool.js";
import { WalGate } from "./reading/wal-gate.js";
import { type LoopSettings, startInThread } from "./writing/executor-loop.js";
import { IsolatedExecutor } from "./writing/isolated-executor.js";

interface ExecutionOptions extends LoopSettings {
  readonly service: Service;
  /** Handlers run in processes of their own. The service must have been loaded from a path. */
  readonly isolated: boolean;
  onReports(reports: readonly Report[]): void;
}

/** A service running on a state file. */
export interface Execution extends ExecutorLink, Readers {
  /** For long reads that run elsewhere. */
  readonly walGate: WalGate;
  /** Takes a step towards answering a first read without delay, and holds up no call for it. */
  prepareReads(): void;
  /** Writes a self-contained copy of a commit at or after the last one reported. Replaces `toFile`. */
  snapshot(toFile: string): Promise<{ position: number }>;
  /** Drops what is not committed. No report follows. */
  close(): Promise<void>;
}

/** Rejects with CorruptStateError for a damaged state, and with UserError for one that this code must not open. */
export async function startExecution(options: ExecutionOptions): Promise<Execution> {
  const { service, stateFile, commitEveryMs, careful } = options;
  const spare = spareFor(options);
  const scanner = new Scanner();
  let closing: Promise<void> | undefined;

  function onReports(reports: readonly Report[]): void {
    if (closing !== undefined) return;
    for (const report of reports) if (report.type === "digestDue") digests.take(report.position);
    options.onReports(reports);
  }

  const digests = new Digests(
    scanner,
    stateFile,
    (command) => executor.send([command]),
    (report) => onReports([report]),
  );
  const settings = { stateFile, commitEveryMs, careful };
  const starting = spare
    ? IsolatedExecutor.start(spare, settings, onReports)
    : startInThread(service, settings, onReports);
  const executor = await starting.catch(async (error) => {
    await spare?.close();
    throw error;
  });
  const readers = new ReadPool((events) =>
    spare ? isolatedLane(spare, stateFile, events) : inThreadLane(service, stateFile, events),
  );
  const walGate = new WalGate(stateFile);
  const longReaders = walGate.before(readers);
  const detachLocalMethods = service.localMethods.attach(stateFile);

  async function close(): Promise<void> {
    detachLocalMethods();
    const closed = Promise.all([executor.close(), readers.close(), scanner.close(), spare?.close()]);
    walGate.close();
    await closed;
  }

  return {
    position: executor.position,
    send: (commands) => executor.send(commands),
    read: (call, circumstances, done) =>
      (readers.isLong(call.method) ? longReaders : readers).read(call, circumstances, done),
    walGate,
    prepareReads() {
      if (!readers.isPrepared && spare?.prepare(true)) readers.prepare();
    },
    async snapshot(toFile) {
      const { position } = await scanner.run({ type: "snapshot", file: stateFile, toFile });
      return { position };
    },
    close() {
      closing ??= close();
      return closing;
    },
  };
}

function spareFor({ service, isolated }: ExecutionOptions): Spare | undefined {
  // A sidecar's code is in another process already.
  if (!isolated || service.module.sidecar !== undefined) return undefined;
  const source = sourceOf(service);
  if (source !== undefined) return new Spare(source);
  throw new UserError("isolated execution imports the service in another process, so give its path, not the object");
}

/** Each one holds a thread and a read transaction. */
const MAX_RUNNING = 4;

/** Takes the digests that the executor asks for, beside it, so that one outlives a writer that is killed. */
class Digests {
  #running = 0;
  /** The executor commits nothing until this one has begun, so there is no second. */
  #due: number | undefined;

  constructor(
    private readonly scanner: Scanner,
    private readonly stateFile: string,
    private readonly send: (command: Command) => void,
    private readonly report: (report: Report) => void,
  ) {}

  take(position: number): void {
    this.#due = position;
    this.#startDue();
  }

  #startDue(): void {
    const position = this.#due;
    if (position === undefined || this.#running >= MAX_RUNNING) return;
    this.#due = undefined;
    this.#running++;
    this.scanner
      .run({ type: "digest", file: this.stateFile }, () => this.send({ type: "digestStarted", position }))
      .then(
        // A new writer does not know that it should have waited.
        ({ digest, position: takenAt }) => takenAt === position && this.report({ type: "digest", position, digest }),
        (error) => this.report(faultReport(error)),
      )
      .finally(() => {
        this.#running--;
        this.#startDue();
      });
  }
}
