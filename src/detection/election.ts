import { Pulse } from "./pulse.js";
import { nfdE, type Timeout, type Timing } from "./timeout.js";

export interface LeaderBeat {
  readonly sequence: number;
  readonly uptimeMs: number;
}

export interface ElectionOptions extends Timing {
  readonly id: string;
  /** The time since this process first ever started, from the one start time that it stores. */
  readonly ageMs: number;
}

interface Followed {
  readonly id: string;
  readonly timeout: Timeout;
  beat: LeaderBeat;
  heardAt: number;
}

/** Reis's NFD-L. Only a process that takes itself for the leader sends, and the longest uptime wins. */
export class Election {
  readonly #pulse: Pulse;
  #followed: Followed | undefined;
  #leading = false;
  #suspectAt: number;
  #dispute: { readonly rival: string; readonly since: number } | undefined;

  constructor(
    private readonly options: ElectionOptions,
    private readonly startedAt: number,
  ) {
    this.#pulse = new Pulse(options.periodMs, startedAt - options.ageMs);
    // Listening first lets a returning process find the leader without disturbing anyone.
    this.#suspectAt = startedAt + this.#detectionMs;
  }

  get leader(): string | undefined {
    return this.#leading ? this.options.id : this.#followed?.id;
  }

  /** When `tick` next has something to do. */
  get dueAt(): number {
    return this.#leading ? this.#pulse.dueAt : this.#suspectAt;
  }

  get #detectionMs(): number {
    return this.options.periodMs + this.options.marginMs;
  }

  /** Returns a heartbeat to send to every other process, if one is due. */
  tick(now: number): LeaderBeat | undefined {
    if (!this.#leading && now >= this.#suspectAt) {
      this.#leading = true;
      this.#followed = undefined;
      this.#dispute = undefined;
    }
    const due = this.#leading ? this.#pulse.take(now) : undefined;
    return due && { sequence: due.sequence, uptimeMs: Math.floor(now - this.startedAt) };
  }

  receive(from: string, beat: LeaderBeat, now: number): void {
    if (from === this.#followed?.id) {
      const known = this.#followed.beat;
      // A leader that restarted has lost its claim, and is left to time out.
      if (beat.sequence <= known.sequence || beat.uptimeMs < known.uptimeMs) return;
    } else if (this.#yieldsTo(from, beat, now)) {
      this.#leading = false;
      this.#followed = { id: from, timeout: nfdE(this.options), beat, heardAt: now };
    } else {
      return;
    }
    this.#followed.beat = beat;
    this.#followed.heardAt = now;
    this.#suspectAt = this.#followed.timeout(beat.sequence, now);
  }

  #yieldsTo(rival: string, beat: LeaderBeat, now: number): boolean {
    const { leader } = this;
    if (leader === undefined) return true;
    const followed = this.#followed;
    const uptimeMs = followed ? followed.beat.uptimeMs + now - followed.heardAt : now - this.startedAt;
    const leadMs = uptimeMs - beat.uptimeMs;
    const { periodMs, marginMs } = this.options;
    // Uptimes within a period of each other are a tie, which the greater id wins.
    if (rival < leader) return leadMs < -periodMs;
    if (leadMs <= periodMs) return true;
    // Delay makes each side see itself as older than it is, so a rival may see a tie where this side sees a narrow
    // lead. One that keeps sending evidently does, and without this both would lead for ever.
    if (!this.#leading || leadMs > periodMs + 2 * marginMs) return false;
    if (
      this.#dispute === undefined ||
      this.#dispute.rival < rival ||
      now - this.#dispute.since > 4 * this.#detectionMs
    ) {
      this.#dispute = { rival, since: now };
    }
    return this.#dispute.rival === rival && now - this.#dispute.since > 2 * this.#detectionMs;
  }
}
