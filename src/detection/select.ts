import { present } from "../base/errors.js";
import type { Config } from "../config/schema.js";
import { AdaptiveDetector } from "./adaptive.js";
import type { FailureDetector } from "./detector.js";
import { EventuallyStrongDetector } from "./eventually-strong.js";
import { nfdE, TIMEOUTS, type Timing } from "./timeout.js";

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
