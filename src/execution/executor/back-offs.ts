import { methodOf } from "../../wire/call.js";
import type { Machine } from "./machine.js";
import type { BackOff, Job } from "./protocol.js";

/** Holds back requests that were stopped by force, while they would only be stopped again. */
export class BackOffs {
  /** By serial. */
  readonly #known = new Map<number, BackOff>();
  #held: { readonly serial: number; readonly position: number; readonly since: number } | undefined;

  constructor(private readonly machine: Pick<Machine, "kept">) {}

  get holdsOne(): boolean {
    return this.#held !== undefined;
  }

  /** Returns whether the request is new here. */
  set(backOff: BackOff): boolean {
    const isNew = !this.#known.has(backOff.serial);
    this.#known.set(backOff.serial, backOff);
    return isNew;
  }

  /** How much longer `jobs[next]`, which has this position in History, must wait. */
  waitMs(jobs: readonly Job[], next: number, position: number, isStable: boolean, now: number): number {
    if (this.#known.size === 0) return 0;
    const job = jobs[next];
    const backOff = job && this.#known.get(job.serial);
    const last = this.#held;
    this.#held = undefined;
    if (job === undefined || backOff === undefined) return 0;
    if (!backOff.inDatabase && this.machine.kept?.canSetAside(methodOf(job.body))) return 0;
    // Nothing can overtake one that is stable, or that History has put before more urgent ones.
    if (isStable || jobs.slice(next).some(({ priority }) => priority < job.priority)) return 0;
    const since = last?.serial === job.serial && last.position === position ? last.since : now;
    if (now < since + backOff.quietMs) this.#held = { serial: job.serial, position, since };
    return since + backOff.quietMs - now;
  }
}
