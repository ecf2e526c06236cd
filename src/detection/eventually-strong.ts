import type { FailureDetector } from "./detector.js";

interface Watch {
  heardAt: number;
  connected: boolean;
  /** What false suspicions have added to the timeout, as of `mistakenAt`. */
  patienceMs: number;
  mistakenAt: number;
}

const MAX_PATIENCE_FACTOR = 40;
const PATIENCE_HALF_LIFE_MS = 30_000;

/**
 * Suspects a peer that has been silent for a timeout, or whose connection broke. Each false suspicion makes that
 * peer's timeout half as long again, and the addition fades, so that one bad minute does not slow every later failover.
 */
export class EventuallyStrongDetector implements FailureDetector {
  readonly #watches = new Map<string, Watch>();

  constructor(private readonly baseTimeoutMs: number) {}

  heard(peer: string, now: number): void {
    const watch = this.#watches.get(peer);
    if (watch === undefined) {
      this.#watches.set(peer, { heardAt: now, connected: true, patienceMs: 0, mistakenAt: now });
      return;
    }
    if (watch.connected && this.#silent(watch, now)) {
      const grownMs = this.#timeoutMs(watch, now) * 1.5 - this.baseTimeoutMs;
      watch.patienceMs = Math.min(grownMs, this.baseTimeoutMs * MAX_PATIENCE_FACTOR);
      watch.mistakenAt = now;
    }
    watch.heardAt = now;
    watch.connected = true;
  }

  heartbeat(): void {}

  disconnected(peer: string): void {
    const watch = this.#watches.get(peer);
    if (watch !== undefined) watch.connected = false;
  }

  suspects(peer: string, now: number): boolean {
    const watch = this.#watches.get(peer);
    return watch === undefined || !watch.connected || this.#silent(watch, now);
  }

  #silent(watch: Watch, now: number): boolean {
    const silenceMs = now - watch.heardAt;
    return silenceMs > this.baseTimeoutMs && silenceMs > this.#timeoutMs(watch, now);
  }

  #timeoutMs(watch: Watch, now: number): number {
    return this.baseTimeoutMs + watch.patienceMs * 0.5 ** ((now - watch.mistakenAt) / PATIENCE_HALF_LIFE_MS);
  }
}
