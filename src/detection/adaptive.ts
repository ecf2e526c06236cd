import type { Beat, FailureDetector } from "./detector.js";
import type { Timeout, TimeoutFactory, Timing } from "./timeout.js";

interface Beats {
  readonly timeout: Timeout;
  readonly sequence: number;
  /** When the peer started, going by its latest heartbeat and by the first that `timeout` saw. */
  readonly startedAt: number;
  readonly firstStartedAt: number;
  readonly overdueAt: number;
}

interface Watch {
  heardAt: number;
  beats: Beats | undefined;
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
    if (watch === undefined || sequence === watch.beats?.sequence) return;
    const startedAt = now - sequence * this.timing.periodMs;
    const known = watch.beats;
    // A heartbeat far ahead of the first shows that the first was held up, or that this replica's clock skipped a pause.
    const continues = known && sequence > known.sequence && startedAt > known.firstStartedAt - this.timing.marginMs;
    const { timeout, firstStartedAt } = continues
      ? known
      : { timeout: this.createTimeout(this.timing), firstStartedAt: startedAt };
    watch.beats = { timeout, firstStartedAt, sequence, startedAt, overdueAt: timeout(sequence, now) };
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
