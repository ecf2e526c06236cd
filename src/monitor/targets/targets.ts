import { Pulse } from "../../detection/pulse.js";
import type { TimeoutFactory } from "../../detection/timeout.js";
import { type Alive, type Request, Target, type TargetSettings, type TargetState } from "./target.js";

export interface TargetsHost {
  send(to: string, message: Request | Alive): void;
  changed(id: string, state: "alive" | "suspected"): void;
}

/** Both roles of AFDService: watches targets, and gives each of its own monitors heartbeats at the rate it set. */
export class Targets {
  readonly #targets = new Map<string, Target>();
  readonly #reported = new Map<string, TargetState>();
  readonly #monitors = new Map<string, Pulse>();

  constructor(
    private readonly detectors: ReadonlyMap<string, TimeoutFactory>,
    private readonly host: TargetsHost,
  ) {}

  get all(): ReadonlyMap<string, Target> {
    return this.#targets;
  }

  /** The targets that were in that state at the last tick. */
  inState(state: TargetState): string[] {
    return [...this.#reported.keys()].filter((id) => this.#reported.get(id) === state);
  }

  set(id: string, settings: TargetSettings, now: number): void {
    this.#targets.set(id, new Target(settings, this.detectors, now, this.#targets.get(id)?.state(now)));
  }

  remove(id: string): boolean {
    this.#reported.delete(id);
    return this.#targets.delete(id);
  }

  restarted(id: string): void {
    this.#targets.get(id)?.restarted();
  }

  /** When `tick` next has something to do. */
  dueAt(now: number): number {
    const targets = [...this.#targets.values()].map((target) => target.dueAt(now));
    return Math.min(...targets, ...[...this.#monitors.values()].map((pulse) => pulse.dueAt));
  }

  tick(now: number): void {
    for (const [id, pulse] of this.#monitors) {
      const due = pulse.take(now);
      if (due) this.host.send(id, { type: "alive", asked: false, periodMs: pulse.periodMs, ...due });
    }
    for (const [id, target] of this.#targets) {
      for (const request of target.tick(now)) this.host.send(id, request);
      const state = target.state(now);
      if (state === "unknown" || state === this.#reported.get(id)) continue;
      this.#reported.set(id, state);
      this.host.changed(id, state);
    }
  }

  receive(from: string, message: Request | Alive, now: number): void {
    if (message.type === "ask") {
      this.host.send(from, { ...message, type: "alive", asked: true });
    } else if (message.type === "alive") {
      const target = this.#targets.get(from);
      target?.receive(message, now);
      const isUnwanted = !message.asked && (target === undefined || target.settings.style === "pull");
      if (isUnwanted) this.host.send(from, { type: "rate", periodMs: 0 });
    } else if (message.periodMs === 0) {
      this.#monitors.delete(from);
    } else if (message.periodMs !== this.#monitors.get(from)?.periodMs) {
      const pulse = new Pulse(message.periodMs);
      // A first heartbeat in the middle of a period would look late, and skew what the monitor predicts.
      pulse.take(now);
      this.#monitors.set(from, pulse);
    }
  }
}
