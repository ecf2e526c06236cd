import Module from "node:module";
import timers from "node:timers";
import timerPromises from "node:timers/promises";
import { type AnyFunction, replace } from "../determinism/replace.js";
import { currentRun, soon } from "../handlers/run.js";
import type { ThreadFence } from "./thread-fence.js";

const TIMER_FUNCTIONS = [
  "setTimeout",
  "setInterval",
  "setImmediate",
  "clearTimeout",
  "clearInterval",
  "clearImmediate",
];

/**
 * Keeps terminations out of the parts of Node that all requests share. One that landed there would leave a timer
 * list half linked, a stream for ever writing, or a module half loaded.
 */
export function coverNodeInternals(fence: ThreadFence): void {
  const covered = (original: AnyFunction) =>
    function (this: unknown, ...parameters: unknown[]): unknown {
      fence.cover();
      try {
        return original.apply(this, parameters);
      } finally {
        fence.unshield();
      }
    };

  replace(timers, "setImmediate", (original) => (callback, ...parameters) => {
    const owner = currentRun();
    if (owner === undefined || typeof callback !== "function") return original(callback, ...parameters);
    return original(() => soon(owner, () => callback(...parameters)));
  });
  for (const name of TIMER_FUNCTIONS) {
    replace(timers, name, covered);
    Reflect.set(globalThis, name, Reflect.get(timers, name));
  }
  for (const name of ["setTimeout", "setImmediate"]) replace(timerPromises, name, covered);
  for (const name of ["log", "info", "warn", "error", "debug"]) replace(console, name, covered);
  for (const stream of [process.stdout, process.stderr]) replace(stream, "write", covered);
  replace(process, "nextTick", covered);
  replace(Module, "_load", covered);
  replace(globalThis, "fetch", covered);

  // Node loads many globals when they are first read. Listing their descriptors would load some now.
  const getterOf = Reflect.get(globalThis, "__lookupGetter__") as (name: string) => AnyFunction | undefined;
  for (const name of Object.getOwnPropertyNames(globalThis)) {
    const getter = name === "process" || name === "Buffer" ? undefined : getterOf.call(globalThis, name);
    if (getter !== undefined) Reflect.defineProperty(globalThis, name, { get: covered(getter) });
  }
  AbortSignal.abort();
}
