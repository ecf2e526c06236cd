// The main thread of a handler process. It runs none of the service's code, so it is always free to say what the
// other thread is doing, and to end the process when the parent is gone.
import { Socket } from "node:net";
import { setFlagsFromString } from "node:v8";
import { Worker } from "node:worker_threads";
import { decode } from "../../base/codec.js";
import { messageOf } from "../../base/errors.js";
import { killGroup } from "../../base/process-group.js";
import type { Migrations } from "../../state/state-file.js";
import { Niceness, setSessionNiceness } from "./niceness.js";
import { Cell, Fd, FrameReader, Outlet, stopCodec } from "./outlet.js";

/** What a handler process loads. */
export interface Source {
  readonly modulePath: string;
  readonly extensionsPath: string;
  /** A folder's migrations, as the replica read them at its start. They come with the role, being too long for `argv`. */
  readonly folder?: Migrations;
}

export interface Launch extends Source {
  /** Node flags for the service's thread alone. */
  readonly preloads: readonly string[];
  readonly nodeOptions: string | undefined;
  /** Nobody is waiting for it, so it loads the service without holding up the calls. */
  readonly atLeisure: boolean;
}

export interface ThreadData extends Launch {
  readonly memory: SharedArrayBuffer;
}

const RESOURCE_LIMITS = { maxYoungGenerationSizeMb: 12, maxOldGenerationSizeMb: 512 };

const launch: Launch = JSON.parse(process.argv[2] ?? "");
const outlet = new Outlet();
const probes = new Socket({ fd: Fd.probes, readable: true, writable: false });
const frames = new FrameReader();
const die = (): void => killGroup(process.pid);

function startThread(execArgv: readonly string[] | undefined): Worker {
  return new Worker(new URL("../handler-thread.js", import.meta.url), {
    workerData: { ...launch, memory: outlet.memory } satisfies ThreadData,
    resourceLimits: RESOURCE_LIMITS,
    execArgv: execArgv && [...execArgv],
  });
}

function startWithPreloads(): Worker {
  if (launch.nodeOptions === process.env.NODE_OPTIONS && launch.preloads.length === 0) return startThread(undefined);
  if (launch.nodeOptions !== undefined) process.env.NODE_OPTIONS = launch.nodeOptions;
  try {
    return startThread([...process.execArgv, ...launch.preloads]);
  } catch {
    // A thread refuses flags that belong to the whole process, which has them already.
    return startThread(launch.preloads);
  }
}

process.on("uncaughtException", die);
// A service manager may signal every process at once. The replica ends this one when it has drained.
for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => {});
probes.on("close", die).on("data", (chunk: Buffer) => {
  for (const { ticket, batchesRead } of frames.read(chunk).map((frame) => decode(stopCodec, frame))) {
    Atomics.store(outlet.cells, Cell.stopBatchesRead, batchesRead);
    Atomics.store(outlet.cells, Cell.stopTicket, ticket);
  }
  outlet.answerProbe();
});

if (launch.atLeisure) setSessionNiceness(Niceness.spare, 1);
let cause: string | undefined;
startWithPreloads()
  // As in `eropsar serve`. Set any earlier, it would make the thread compile Node's own code.
  .once("message", () => setFlagsFromString("--no-allocation-site-pretenuring"))
  .on("error", (error) => {
    cause = messageOf(error);
  })
  .on("exit", (code) => {
    outlet.answerProbe();
    outlet.announce({ type: "ended", cause: cause ?? `exit code ${code}` });
    process.exit();
  });
