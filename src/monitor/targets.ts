import { present } from "../base/errors.js";
import { LinkEstimator } from "../detection/estimator.js";
import { Pulse } from "../detection/pulse.js";
import { type Quality, QualityMeter } from "../detection/quality.js";
import type { Timeout, TimeoutFactory, Timing } from "../detection/timeout.js";

export const STYLES = ["push", "pull", "dual"] as const;
export type TargetState = "alive" | "suspected" | "unknown";

export interface TargetSettings extends Timing {
  readonly style: (typeof STYLES)[number];
  readonly detector: string;
}

/** What a monitor says to its target. A rate with a period of 0 stops the heartbeats. */
export type Request =
  | { readonly type: "rate"; readonly periodMs: number }
  | { readonly type: "ask"; readonly periodMs: number; readonly sequence: number; readonly skipped: number };

/** A pushed heartbeat, or the echo of an "ask". */
export interface Alive {
  readonly type: "alive";
  readonly asked: boolean;
  readonly periodMs: number;
  readonly sequence: number;
  readonly skipped: number;
}

interface Candidate {
  readonly create: TimeoutFactory;
  readonly meter: QualityMeter;
  timeout: Timeout;
}

/** A monitor's view of one target. Every detector sees the same heartbeats and is measured; the chosen one decides. */
export class Target {
  readonly #candidates = new Map<string, Candidate>();
  readonly #pulse: Pulse;
  #link: LinkEstimator;
  #sequence = -1;
  #pushedAt = Number.NEGATIVE_INFINITY;
  #heard = false;
  /** When the next sign of life is overdue. */
  #overdueAt: number;
  #askedWhenOverdue = false;

  constructor(
    readonly settings: TargetSettings,
    detectors: ReadonlyMap<string, TimeoutFactory>,
    now: number,
    /** What was believed under earlier settings, which stands until there is news. */
    private readonly formerState: TargetState = "unknown",
  ) {
    present(detectors.get(settings.detector), `detector ${settings.detector}`);
    for (const [name, create] of detectors) {
      this.#candidates.set(name, { create, meter: new QualityMeter(), timeout: create(settings) });
    }
    this.#pulse = new Pulse(settings.periodMs);
    this.#link = new LinkEstimator(settings.periodMs);
    // One period to ask for heartbeats, and one for the first to come.
    this.#overdueAt = now + 2 * settings.periodMs + settings.marginMs;
  }

  get link(): LinkEstimator {
    return this.#link;
  }

  get qualities(): (Quality & { readonly detector: string })[] {
    return [...this.#candidates].map(([detector, { meter }]) => ({ detector, ...meter.quality }));
  }

  /** The dual style gives an overdue target one more period, to answer a question. */
  get #suspectAt(): number {
    return this.#overdueAt + (this.settings.style === "dual" ? this.settings.periodMs : 0);
  }

  state(now: number): TargetState {
    if (now >= this.#suspectAt) return "suspected";
    return this.#heard ? "alive" : this.formerState;
  }

  /** When `tick` next has something to do, or the state changes. */
  dueAt(now: number): number {
    return Math.min(this.#pulse.dueAt, ...[this.#overdueAt, this.#suspectAt].filter((time) => time > now));
  }

  tick(now: number): Request[] {
    const { style, periodMs } = this.settings;
    const due = this.#pulse.take(now);
    if (style === "pull") return due ? [{ type: "ask", periodMs, ...due }] : [];
    const requests: Request[] = [];
    // Asked again for as long as nothing comes, because requests get lost and senders restart.
    if (due && now - this.#pushedAt > 2 * periodMs) requests.push({ type: "rate", periodMs });
    if (style === "dual" && now >= this.#overdueAt && (due || !this.#askedWhenOverdue)) {
      this.#askedWhenOverdue = true;
      requests.push({ type: "ask", periodMs, sequence: 0, skipped: 0 });
    }
    return requests;
  }

  receive({ asked, periodMs, sequence, skipped }: Alive, now: number): void {
    const { style, detector, marginMs } = this.settings;
    if (periodMs !== this.settings.periodMs) return;
    if (asked && style === "dual") {
      this.#trustUntil(Math.max(this.#overdueAt, now + periodMs + marginMs));
      return;
    }
    if (asked !== (style === "pull") || sequence <= this.#sequence) return;
    this.#sequence = sequence;
    this.#pushedAt = now;
    this.#link.record(sequence, skipped, now);
    for (const [name, { timeout, meter }] of this.#candidates) {
      const overdueAt = timeout(sequence, now);
      meter.record(now, overdueAt);
      if (name === detector) this.#trustUntil(overdueAt);
    }
  }

  /** The target's clock and numbering have started again. */
  restarted(): void {
    this.#sequence = -1;
    this.#link = new LinkEstimator(this.settings.periodMs);
    for (const candidate of this.#candidates.values()) {
      candidate.timeout = candidate.create(this.settings);
      candidate.meter.interrupt();
    }
  }

  #trustUntil(time: number): void {
    this.#heard = true;
    this.#overdueAt = time;
    this.#askedWhenOverdue = false;
  }
}

interface TargetsHost {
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
