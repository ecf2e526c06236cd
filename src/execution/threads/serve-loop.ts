import { syncBuiltinESMExports } from "node:module";
import { getPriority, setPriority } from "node:os";
import { parentPort, receiveMessageOnPort, workerData } from "node:worker_threads";
import { present } from "../../base/assert.js";
import { type Codec, decode } from "../../base/codec.js";
import { messageOf } from "../../base/errors.js";
import { fixClock } from "../determinism/clock.js";
import { fixLocale } from "../determinism/locale.js";
import { seedRandomness } from "../determinism/randomness.js";
import type { LoopSettings } from "../executor-loop.js";
import { setFence, soon } from "../handlers/run.js";
import { type LoadedModule, readModule } from "../loading/read-module.js";
import { coverNodeInternals } from "./cover-node.js";
import type { FromThread, ThreadData } from "./handler-thread.js";
import { RingWriter } from "./ring.js";
import { Cell } from "./shared.js";
import { packError } from "./thread-errors.js";
import { ThreadFence } from "./thread-fence.js";

/** An ExecutorLoop or a ReadLoop. */
export interface Loop<In> {
  /** Of the state when the loop was opened, if it matters. */
  readonly position?: number;
  /** Of the run in progress. */
  place(): number | undefined;
  turn(commands: readonly In[]): void;
  abandonRun(wasCut: boolean): void;
  close(): unknown;
}

export interface LoopPlan<In, Out> {
  readonly commands: Codec<readonly In[]>;
  readonly output: Codec<Out>;
  open(
    loaded: LoadedModule,
    settings: LoopSettings,
    host: { emit(output: Out): void; wake(): void },
  ): Promise<Loop<In>>;
  fault(error: unknown): Out;
  /** Whether the thread may be kept busy for long from this command on. */
  mayHog(command: In): boolean;
}

/** How long turns may follow each other as microtasks before timers and I/O get theirs. */
const YIELD_MS = 2;
const NICENESS = 7;
const NICEST = 19;

/** The body of a handler thread: feeds a loop with the main thread's commands, and recovers from interruptions. */
export async function serveLoop<In, Out>(plan: LoopPlan<In, Out>): Promise<void> {
  const { shared, modulePath, settings } = workerData as ThreadData;
  const port = present(parentPort ?? undefined, "the parent thread");
  const post = (message: FromThread): void => port.postMessage(message);
  const ring = new RingWriter(shared, plan.output, () => post(0));
  const { setImmediate, performance } = globalThis;
  const inbox: (ArrayBuffer | null)[] = [];
  let loop: Loop<In>;
  let stopped: "aborted" | "cut" | undefined;
  let waking = false;
  let closed = false;
  let yieldAt = 0;
  let givesWay = false;

  function emit(output: Out): void {
    ring.write(output);
    if (Atomics.compareExchange(shared.cells, Cell.bellWanted, 1, 0) === 1) post(0);
  }

  // Always in a microtask: V8 ends a termination at the microtask queue, so it unwinds none of Node's own frames.
  function turnAfterYield(): void {
    yieldAt = performance.now() + YIELD_MS;
    soon(undefined, turn);
  }

  function wake(): void {
    if (waking) return;
    waking = true;
    soon(undefined, () => (performance.now() < yieldAt ? turn() : setImmediate(turnAfterYield)));
  }

  function turn(): void {
    if (closed) return;
    waking = false;
    Atomics.store(shared.cells, Cell.working, 1);
    for (let next = receiveMessageOnPort(port); next; next = receiveMessageOnPort(port)) inbox.push(next.message);
    const batches = inbox.splice(0);
    Atomics.add(shared.cells, Cell.batchesRead, batches.length);
    if (batches.includes(null)) {
      void close();
      return;
    }
    try {
      if (stopped !== undefined) loop.abandonRun(stopped === "cut");
      stopped = undefined;
      const commands = batches.flatMap((batch) => decode(plan.commands, Buffer.from(batch as ArrayBuffer)));
      if (!givesWay && commands.some(plan.mayHog)) {
        givesWay = true;
        giveWayToConsensus();
      }
      loop.turn(commands);
    } catch (error) {
      ring.write(plan.fault(error));
    }
    if (waking || loop.place() !== undefined) return;
    Atomics.store(shared.cells, Cell.working, 0);
    if (!ring.isEmpty) post(0);
  }

  async function close(): Promise<void> {
    closed = true;
    try {
      await loop.close();
    } finally {
      process.exit();
    }
  }

  const fence = new ThreadFence(
    shared,
    {
      place: () => loop.place() ?? 0,
      stopped(wasCut) {
        stopped = wasCut ? "cut" : (stopped ?? "aborted");
        if (wasCut) waking = false;
        wake();
      },
    },
    setImmediate(() => {}).constructor,
  );
  prepareThread(fence);
  try {
    loop = await plan.open(await readModule(modulePath), settings, { emit, wake });
  } catch (error) {
    post({ error: packError(error) });
    return;
  }
  port.on("message", (batch) => {
    inbox.push(batch);
    waking = true;
    turnAfterYield();
  });
  post({ position: loop.position ?? 0 });
}

/**
 * Where cores are scarce, a spinning handler would keep the main thread from the decision that is to interrupt it.
 * Only Linux sets the priority of one thread, and there is no way back without privileges.
 */
function giveWayToConsensus(): void {
  if (process.platform !== "linux") return;
  try {
    setPriority(Math.min(getPriority() + NICENESS, NICEST));
  } catch {
    // A sandbox may forbid it, which costs only latency.
  }
}

/** Before the service is imported, so that the functions it keeps are the replaced ones. */
function prepareThread(fence: ThreadFence): void {
  setFence(fence);
  coverNodeInternals(fence);
  fixClock();
  fixLocale();
  seedRandomness();
  syncBuiltinESMExports();
  process.on("uncaughtException", (error) => {
    process.emitWarning(`the service threw outside any request: ${messageOf(error)}`, "HandlerWarning");
  });
}
