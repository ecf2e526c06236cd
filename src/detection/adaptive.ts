import type { Beat, FailureDetector } from "./detector.js";
import type { Timeout, TimeoutFactory, Timing } from "./timeout.js";

interface Watch {
  heardAt: number;
  beats: { readonly timeout: Timeout; sequence: number; startedAt: number; overdueAt: number } | undefined;
}

/** A replica's detector from any timeout. It suspects a peer whose heartbeat is overdue and that is otherwise silent. */
export class AdaptiveDetector implements FailureDetector {
  readonly #watches = new Map<string, Watch>();

  constructor(
    private readonly createTimeout: TimeoutFactory,
    protected readonly timing: Timing,
  ) {}

  heard(peer: string, now: number): void {
    const watch = this.#watches.get(peer);
    if (watch) watch.heardAt = now;
    else this.#watches.set(peer, { heardAt: now, beats: undefined });
  }

  heartbeat(peer: string, { sequence }: Beat, now: number): void {
    const watch = this.#watches.get(peer);
    // A replica also sends a heartbeat out of turn when it has news, and that says nothing about delays.
    if (watch === undefined || sequence === watch.beats?.sequence) return;
    const timeout =
      watch.beats && sequence > watch.beats.sequence ? watch.beats.timeout : this.createTimeout(this.timing);
    const startedAt = now - sequence * this.timing.periodMs;
    watch.beats = { timeout, sequence, startedAt, overdueAt: timeout(sequence, now) };
  }

  disconnected(peer: string): void {
    this.#watches.delete(peer);
  }

  suspects(peer: string, now: number): boolean {
    const watch = this.#watches.get(peer);
    const { periodMs, marginMs } = this.timing;
    return watch === undefined || now > Math.max(watch.heardAt + periodMs + marginMs, watch.beats?.overdueAt ?? 0);
  }

  /** When the peer started, on this replica's clock. */
  protected startOf(peer: string): number | undefined {
    return this.#watches.get(peer)?.beats?.startedAt;
  }
}
