import { type ChildProcess, spawn } from "node:child_process";
import type { Duplex } from "node:stream";
import { decode, encode } from "../../base/codec.js";
import { messageOf } from "../../base/errors.js";
import { packagePath } from "../../base/package-path.js";
import { killGroup } from "../../base/process-group.js";
import type { LoadedModule } from "../../service/read-module.js";
import { hurrySession, RETRY_MS } from "./niceness.js";
import { Fd, FrameReader, framed, type Notice, noticeCodec, type Stop, stopCodec, Tag } from "./outlet.js";
import type { Launch, Source } from "./process-main.js";

/** Undefined for a module that was given as an object. */
export function sourceOf({ modulePath, extensions, migrations, migrationNames }: LoadedModule): Source | undefined {
  const folder = migrationNames && { migrations, migrationNames };
  return modulePath === undefined ? undefined : { modulePath, extensionsPath: extensions.path, folder };
}

interface ProcessListener {
  /** What one read from the pipe brought, in order: the loop's encoded output, and notices. */
  heard(frames: readonly (Buffer | Notice)[]): void;
}

const CLOSE_TIMEOUT_MS = 2000;
/** The pipe closes with the process, unless a child of its own has got away with it. */
const DRAIN_TIMEOUT_MS = 1000;

/**
 * A child process that has loaded the service, as its parent sees it. Killing it is the one way to stop a loop,
 * a SQL statement or a native call that leaves nothing damaged behind.
 */
export class HandlerProcess {
  /** Resolves to the cause, once all its output is heard and its locks are free. */
  readonly ended: Promise<string>;
  /** It has loaded the service, or never will. */
  settled = false;
  failure: Extract<Notice, { type: "failed" }> | undefined;
  alive = true;
  listener: ProcessListener | undefined;
  readonly #child: ChildProcess;
  readonly #frames = new FrameReader();
  #cause: string | undefined;
  #exited = false;
  #hurrying: NodeJS.Timeout | undefined;

  constructor(
    readonly source: Source,
    private readonly onSettled: () => void = () => {},
    private readonly atLeisure = false,
  ) {
    const { preloads, others } = splitFlags(process.execArgv);
    const nodeOptions = process.env.NODE_OPTIONS;
    const launch = JSON.stringify({ ...source, folder: undefined, preloads, nodeOptions, atLeisure } satisfies Launch);
    const main = packagePath("dist/execution/processes/process-main.js");
    const child = spawn(process.execPath, [...others, main, launch], {
      // A process group of its own, so that what a handler has started ends with it.
      detached: true,
      windowsHide: true,
      env: { ...process.env, NODE_OPTIONS: nodeOptions && withoutPreloads(nodeOptions) },
      stdio: ["ignore", "pipe", "pipe", "pipe", "pipe", "pipe"],
    });
    this.#child = child;
    for (const pipe of child.stdio ?? []) pipe?.on("error", () => {});
    child.stdout?.on("data", (data: Buffer) => process.stdout.write(data));
    child.stderr?.on("data", (data: Buffer) => process.stderr.write(data));
    this.#pipe(Fd.output)?.on("data", (chunk: Buffer) => this.#read(chunk));
    this.ended = this.#end();
  }

  /** On a busy machine, one that loads at leisure would keep a call waiting for a long time. */
  hurry(): void {
    const { pid } = this.#child;
    if (this.settled || !this.atLeisure || pid === undefined || this.#hurrying !== undefined) return;
    hurrySession(pid);
    // It lowers itself only once it runs, and Linux may turn a change down.
    this.#hurrying = setInterval(() => hurrySession(pid), RETRY_MS).unref();
  }

  send(payload: Uint8Array): void {
    this.#pipe(Fd.commands)?.write(framed(payload));
  }

  /** For a thread that waits in `waitForFrame`. */
  answer(payload: Uint8Array): void {
    this.#pipe(Fd.output)?.write(framed(payload));
  }

  /** Asks for the waiting output and a status, and repeats the last wish for a stop. */
  probe(stop: Stop): void {
    this.#pipe(Fd.probes)?.write(framed(encode(stopCodec, stop)));
  }

  async kill(): Promise<void> {
    this.alive = false;
    if (this.#child.pid !== undefined && !this.#exited) killGroup(this.#child.pid);
    await this.ended;
  }

  /** Lets it close its files, if it does so soon. */
  async close(): Promise<void> {
    if (!this.settled) return this.kill();
    const impatience = setTimeout(() => this.kill(), CLOSE_TIMEOUT_MS);
    this.#pipe(Fd.commands)?.end();
    await this.ended;
    clearTimeout(impatience);
  }

  #pipe(fd: number): Duplex | undefined {
    return (this.#child.stdio as unknown as readonly (Duplex | undefined)[] | undefined)?.[fd];
  }

  #read(chunk: Buffer): void {
    const frames = this.#frames.read(chunk).map((frame) => {
      if (frame[0] === Tag.output) return frame.subarray(1);
      const notice = decode(noticeCodec, frame.subarray(1));
      if (notice.type === "ended") this.#cause = notice.cause;
      if (notice.type === "failed") this.failure = notice;
      if (notice.type === "failed" || notice.type === "loaded") this.#settle();
      return notice;
    });
    if (frames.length > 0) this.listener?.heard(frames);
  }

  #settle(): void {
    if (this.settled) return;
    this.settled = true;
    clearInterval(this.#hurrying);
    queueMicrotask(this.onSettled);
  }

  async #end(): Promise<string> {
    const output = this.#pipe(Fd.output);
    const drained = new Promise<void>((resolve) => (output ? output.once("close", resolve) : resolve()));
    const cause = await new Promise<string>((resolve) => {
      this.#child.on("error", (error) => resolve(messageOf(error)));
      this.#child.once("exit", (code, signal) => resolve(signal ?? `exit code ${code}`));
    });
    this.#exited = true;
    clearInterval(this.#hurrying);
    if (this.#child.pid !== undefined) killGroup(this.#child.pid);
    const impatience = setTimeout(() => output?.destroy(), DRAIN_TIMEOUT_MS);
    await drained;
    clearTimeout(impatience);
    for (const fd of Object.values(Fd)) this.#pipe(fd)?.destroy();
    // A program that has left the group may hold these open for ever.
    for (const fd of [1, 2]) setTimeout(() => this.#pipe(fd)?.destroy(), DRAIN_TIMEOUT_MS).unref();
    this.alive = false;
    this.#settle();
    return `the handlers' process ended: ${this.#cause ?? cause}`;
  }
}

// A preloaded module, such as a tracing set-up, must meet the service's thread and must not take a handler process's
// main thread for the replica's. So a replica's Node flags are split between the two.

const PRELOAD = /^(--import|--require|-r|--loader|--experimental-loader)(=|$)/;
const PRELOAD_IN_TEXT = /(^|\s)(--import|--require|-r|--loader|--experimental-loader)(=|\s+)("(\\.|[^"])*"|\S+)/g;
/** These say what to run, or claim a port. */
const NOT_INHERITED =
  /^(-e|-p|-pe|--eval|--print|--input-type|--inspect[\w-]*|--debug-port|--test[\w-]*|--watch[\w-]*)(=|$)/;

interface NodeFlags {
  readonly preloads: readonly string[];
  readonly others: readonly string[];
}

function splitFlags(flags: readonly string[]): NodeFlags {
  const preloads: string[] = [];
  const others: string[] = [];
  let list: string[] | undefined;
  for (const word of flags) {
    // A word without a dash is the value of the flag before it.
    if (word.startsWith("-")) list = PRELOAD.test(word) ? preloads : NOT_INHERITED.test(word) ? undefined : others;
    list?.push(word);
  }
  return { preloads, others };
}

function withoutPreloads(nodeOptions: string): string {
  return nodeOptions.replace(PRELOAD_IN_TEXT, "").replace(/(^|\s)--inspect\S*/g, "");
}
