// The thread of a handler process that runs the service. It feeds a loop with the parent's commands.

import { Socket } from "node:net";
import { pathToFileURL } from "node:url";
import { parentPort, workerData } from "node:worker_threads";
import { decode } from "../base/codec.js";
import { messageOf } from "../base/errors.js";
import { fixBuiltIns } from "../service/determinism/built-ins.js";
import type { Extension } from "../service/extension.js";
import { type LoadedModule, readModule } from "../service/read-module.js";
import { packError } from "../state/faults.js";
import { setFence, soon } from "../state/run.js";
import { asideRole } from "./aside/aside-loop.js";
import { setSessionNiceness } from "./processes/niceness.js";
import { Cell, Fd, FrameReader, Outlet } from "./processes/outlet.js";
import type { Source, ThreadData } from "./processes/process-main.js";
import type { Loop, Role, RoleName } from "./processes/roles.js";
import { ThreadFence } from "./processes/thread-fence.js";
import { readerRole } from "./reading/read-loop.js";
import { writerRole } from "./writing/writer-role.js";

type AnyRole = Role<unknown, unknown, unknown>;
const ROLES = { writer: writerRole, reader: readerRole, aside: asideRole } as Record<RoleName, unknown>;
/** How long turns may follow each other as microtasks before timers and I/O get theirs. */
const YIELD_MS = 2;

const { modulePath, extensionsPath, memory, atLeisure } = workerData as ThreadData;
const outlet = new Outlet(memory);
// A service may replace these, as fake timers do.
const { setImmediate, performance } = globalThis;
const inbox: Buffer[] = [];
let role: AnyRole | undefined;
let loop: Loop<unknown> | undefined;
let waking = false;
let flushing = false;
/** A run was stopped for a command that is still on its way. */
let stopped = false;
let yieldAt = 0;
let lastPriority = 0;

function turnAfterYield(): void {
  yieldAt = performance.now() + YIELD_MS;
  turn();
}

function wake(): void {
  if (waking) return;
  waking = true;
  soon(undefined, () => (performance.now() < yieldAt ? turn() : setImmediate(turnAfterYield)));
}

function turn(): void {
  waking = false;
  if (role === undefined || loop === undefined || (stopped && inbox.length === 0)) return;
  const { commands } = role;
  const batches = inbox.splice(0);
  Atomics.store(outlet.cells, Cell.working, 1);
  Atomics.add(outlet.cells, Cell.batchesRead, batches.length);
  try {
    if (stopped) loop.abandonRun();
    stopped = false;
    loop.turn(batches.flatMap((batch) => decode(commands, batch)));
  } catch (error) {
    outlet.add(role.output, role.fault(error));
  }
  if (waking || loop.place() !== undefined) {
    flushAtYield();
  } else {
    Atomics.store(outlet.cells, Cell.working, loop.waitsToRun ? 1 : 0);
    outlet.flush();
  }
}

function flushAtYield(): void {
  if (flushing) return;
  flushing = true;
  setImmediate(() => {
    flushing = false;
    if (Atomics.load(outlet.cells, Cell.working) === 1) outlet.flush();
  });
}

/** Before the service is imported, so that the functions it keeps are the replaced ones. */
function prepareThread(): void {
  const fence = new ThreadFence(outlet, {
    place: () => loop?.place() ?? 0,
    starting({ circumstances: { priority } }) {
      // The result before this run must not wait for it, if it is more urgent or has been long in coming.
      if (priority > lastPriority || loop?.careful || Atomics.load(outlet.cells, Cell.probed) === 1) outlet.flush();
      lastPriority = priority;
    },
    stopped() {
      stopped = true;
    },
  });
  setFence(fence);
  fixBuiltIns();
  process.on("uncaughtException", (error) => {
    process.emitWarning(`the service threw outside any request: ${messageOf(error)}`, "HandlerWarning");
  });
}

async function open(loaded: LoadedModule, opening: Buffer): Promise<void> {
  const { name, settings, folder } = JSON.parse(opening.toString()) as Source & { name: RoleName; settings: unknown };
  const given = ROLES[name] as AnyRole;
  role = given;
  loop = await given.open({ ...loaded, ...folder }, settings, {
    emit: (output) => outlet.add(given.output, output),
    flush: () => outlet.flush(),
    wake,
  });
  outlet.announce({ type: "opened", position: loop.position ?? 0 });
  turnAfterYield();
}

async function close(): Promise<void> {
  const closing = loop;
  loop = undefined;
  try {
    await closing?.close();
  } finally {
    process.exit();
  }
}

function fail(error: unknown): void {
  outlet.announce({ type: "failed", error: packError(error) });
}

function serve(loaded: LoadedModule): void {
  const frames = new FrameReader();
  const commands = new Socket({ fd: Fd.commands, readable: true, writable: false });
  commands.on("close", close).on("data", (chunk: Buffer) => {
    inbox.push(...frames.read(chunk));
    const opening = role === undefined ? inbox.shift() : undefined;
    if (opening !== undefined) open(loaded, opening).catch(fail);
    else if (inbox.length > 0) turnAfterYield();
  });
  parentPort?.postMessage("loaded");
  if (atLeisure) setSessionNiceness(0);
  outlet.announce({ type: "loaded" });
}

prepareThread();
const all = Object.values<Extension>(await import(pathToFileURL(extensionsPath).href));
// The folder of migrations may have changed since the replica started, or be gone.
await readModule(modulePath, { path: extensionsPath, all }, () => ({ migrations: [] })).then(serve, fail);
