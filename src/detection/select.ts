import { present } from "../base/errors.js";
import type { Config } from "../config/schema.js";
import type { Beat, FailureDetector } from "./detector.js";
import { EventuallyStrongDetector } from "./eventually-strong.js";
import { nfdE, TIMEOUTS, type Timeout, type TimeoutFactory, type Timing } from "./timeout.js";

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
class AdaptiveDetector implements FailureDetector {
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

interface Self {
  readonly id: string;
  /** Its monotonic time with its pauses, which count as uptime although the detector's own time leaves them out. */
  clock(): number;
}

/** NFD-L inside a cluster, where every replica sends heartbeats anyway: NFD-E suspects, and the longest uptime wins. */
class UptimeDetector extends AdaptiveDetector {
  #startedAt: number | undefined;

  constructor(
    timing: Timing,
    private readonly self: Self,
  ) {
    super(nfdE, timing);
  }

  override suspects(peer: string, now: number): boolean {
    // A replica first asks as it sends its first heartbeat, and that is where its peers count its uptime from.
    this.#startedAt ??= this.self.clock();
    return super.suspects(peer, now);
  }

  elect(candidates: readonly string[], now: number): string | undefined {
    const uptimeMs = this.#startedAt === undefined ? 0 : this.self.clock() - this.#startedAt;
    const startOf = (id: string): number => (id === this.self.id ? now - uptimeMs : (this.startOf(id) ?? now));
    const earliest = Math.min(...candidates.map(startOf));
    // Delay makes peers look younger than they are, so near ties go by id, or each replica would choose itself.
    const eldest = candidates.filter((id) => startOf(id) <= earliest + this.timing.periodMs + this.timing.marginMs);
    return eldest.toSorted().at(-1);
  }
}

/** The detector that a replica's configuration names. */
export function selectDetector(settings: Config["detector"], self: Self): FailureDetector {
  const { kind, heartbeatMs, timeoutMs } = settings;
  const timing = { periodMs: heartbeatMs, marginMs: timeoutMs - heartbeatMs };
  if (kind === "backoff") return new EventuallyStrongDetector(timeoutMs);
  if (kind === "nfd-l") return new UptimeDetector(timing, self);
  return new AdaptiveDetector(present(TIMEOUTS.get(kind), `detector ${kind}`), timing);
}
