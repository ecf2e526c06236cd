import { bytes, type Codec, repeating, text, uint } from "../../base/codec.js";
import type { LoadedModule } from "../../service/read-module.js";

/** What a handler process is for. It loads the service first, and learns this when it is needed. */
export type RoleName = "writer" | "reader" | "aside";

/** Runs a service's code, one run at a time, on the commands of the parent process. */
export interface Loop<In> {
  /** Of the state when the loop was opened, if it matters. */
  readonly position?: number;
  /** A timer of its own will start a run. */
  readonly waitsToRun?: boolean;
  /** The parent is told of each run before it starts. */
  readonly careful?: boolean;
  /** Of the run in progress. */
  place(): number | undefined;
  turn(commands: readonly In[]): void;
  /** The run in progress was aborted from outside. */
  abandonRun(): void;
  close(): unknown;
}

export interface LoopHost<Out> {
  /** Output leaves when the thread yields. */
  emit(output: Out): void;
  flush(): void;
  /** Asks for a `turn` soon, once waiting commands are read. */
  wake(): void;
}

export interface Protocol<In, Out> {
  readonly name: RoleName;
  readonly commands: Codec<readonly In[]>;
  readonly output: Codec<Out>;
}

export interface Role<Settings, In, Out> extends Protocol<In, Out> {
  open(loaded: LoadedModule, settings: Settings, host: LoopHost<Out>): Loop<In> | Promise<Loop<In>>;
  fault(error: unknown): Out;
}

// Commands and output pass only between the processes of one replica, so they need no version.

export const float: Codec<number> = {
  write(out, value) {
    out.reserve(8);
    out.length = out.buffer.writeDoubleLE(value, out.length);
  },
  read: (from) => from.buffer.readDoubleLE(from.take(8)),
};

export const circumstanceFields = { serial: uint, clientId: text, priority: uint, time: float, seed: repeating(bytes) };
