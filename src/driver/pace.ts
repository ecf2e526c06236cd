import { bool, encode, struct, tryDecode, uint } from "../base/codec.js";
import type { Context } from "./ports.js";
import type { ReadBarrier } from "./read-barrier.js";

/** An extension, which the first release ignores. */
export const PACE_CHANNEL = "pace";

/** How a replica's executor is doing. One that is in trouble tells its peers, and they answer with their own. */
interface Standing {
  readonly verified: number;
  readonly committed: number;
  readonly lagging: boolean;
  readonly differs: boolean;
}

const standingCodec = struct<Standing>({ verified: uint, committed: uint, lagging: bool, differs: bool });

/** A replica lags once stable work has waited this long for it, and until work waits half as long. */
const LAG_MS = 2000;
/** After this long without a coordinator, or without running at all, a replica no longer knows where GEP is. */
const ABSENCE_MS = 1000;
/** How long a voter that is away or in trouble is still expected to break a tie between results. */
const PATIENCE_MS = 3000;
const BELIEVED_HEARTBEATS = 10;

/**
 * Whether this replica's executor keeps up with the group. Only stable work counts, which f+1 replicas have finished,
 * so a request that is long for all makes nobody lag.
 */
export class Pace {
  /** How long the oldest stable work has waited. */
  lagMs = 0;
  lagging = false;
  /** GEP at a moment that the executor has yet to catch up with. */
  #mark: { readonly gep: number; readonly at: number } | undefined;
  #inContactAt = Number.NEGATIVE_INFINITY;
  /** The GEP that a majority gave after the last absence. */
  #returnAt: number | undefined;
  #asking: { outdated: boolean } | undefined;
  #returned = false;
  #tellAt = 0;
  #awakeNow = 0;
  readonly #workingAt = new Map<string, number>();
  readonly #peers = new Map<string, Standing & { readonly until: number }>();

  constructor(
    private readonly context: Context,
    private readonly barrier: ReadBarrier,
  ) {}

  /** It reads the clock, since after a pause of the process a question may come before the next step. */
  get current(): boolean {
    return this.#returned && !this.#troubled && this.context.host.now() - this.#inContactAt <= ABSENCE_MS;
  }

  /** This replica is in trouble, and one that could coordinate is not. What all share is no reason to give way. */
  get outpaced(): boolean {
    if (!this.#troubled) return false;
    return this.context.consensus.peers.allLive().some(({ id, status, hearsUs }) => {
      const standing = this.peer(id);
      return status.fit && hearsUs && standing !== undefined && !isTroubled(standing);
    });
  }

  /** How long what a peer says is taken for true. */
  get believedMs(): number {
    return BELIEVED_HEARTBEATS * this.context.settings.heartbeatMs;
  }

  get #troubled(): boolean {
    return this.lagging || this.context.scheduler.differs;
  }

  /** What the peer has lately said, if anything. */
  peer(id: string): Standing | undefined {
    return this.context.consensus.peers.live(id) && this.#peers.get(id);
  }

  peers(): Standing[] {
    return this.context.schedule.members.flatMap(({ id }) => this.peer(id) ?? []);
  }

  /** Whether a voter's result is worth waiting for. A call must not fail for a moment's suspicion. */
  isAwaited(id: string): boolean {
    return this.#awakeNow - (this.#workingAt.get(id) ?? this.#awakeNow) <= PATIENCE_MS;
  }

  #isWorking(id: string): boolean {
    if (id === this.context.settings.self.id) return !this.#troubled;
    const standing = this.peer(id);
    return this.context.consensus.peers.live(id)?.hearsUs === true && (standing === undefined || !isTroubled(standing));
  }

  received(from: string, data: Buffer, now: number): void {
    const standing = this.context.schedule.member(from) && tryDecode(standingCodec, data);
    if (standing === undefined) return;
    this.#peers.set(from, { ...standing, until: now + this.believedMs });
    if (isTroubled(standing) && !this.#troubled) this.context.send(from, this.#message());
  }

  /** `awakeNow` leaves out the pauses of this process, for which the executor is not to blame. */
  step(now: number, awakeNow: number): void {
    const { schedule, settings } = this.context;
    this.#measureLag(awakeNow);
    this.#followAbsence(now);
    if (now < this.#tellAt) return;
    this.#tellAt = now + settings.heartbeatMs;
    this.#awakeNow = awakeNow;
    for (const [id, { until }] of this.#peers) if (now > until) this.#peers.delete(id);
    for (const { id } of schedule.roster.voters) {
      if (this.#isWorking(id) || !this.#workingAt.has(id)) this.#workingAt.set(id, awakeNow);
    }
    if (this.#troubled) this.context.broadcast(this.#message());
  }

  #measureLag(now: number): void {
    const { gep, end } = this.context.schedule.history;
    const { verified, committed } = this.context.scheduler;
    const mark = this.#mark ?? { gep, at: now };
    // Reads need a commit, and an executor with nothing further to run has no reason to put it off.
    const reached = (end > mark.gep ? verified : committed) >= mark.gep;
    this.lagMs = now - mark.at;
    if (this.lagMs > LAG_MS) this.lagging = true;
    else if (reached && this.lagMs < LAG_MS / 2) this.lagging = false;
    this.#mark = reached ? { gep, at: now } : mark;
  }

  /** What a replica hears first after an absence may have waited in a socket, so it asks a majority afresh. */
  #followAbsence(now: number): void {
    const { consensus, host, scheduler, session } = this.context;
    if (now - this.#inContactAt > ABSENCE_MS) {
      this.#returned = false;
      this.#returnAt = undefined;
      if (this.#asking) this.#asking.outdated = true;
    }
    if (consensus.coordinator === undefined || !session.open) return;
    this.#inContactAt = now;
    this.#returned ||= scheduler.verified >= (this.#returnAt ?? Number.POSITIVE_INFINITY);
    if (this.#returnAt !== undefined || this.#asking) return;
    const asking = { outdated: false };
    this.#asking = asking;
    this.barrier.wait((gep) => {
      this.#asking = undefined;
      if (!asking.outdated) this.#returnAt = gep;
      host.wake();
    });
  }

  #message(): { type: "extension"; channel: string; data: Buffer } {
    const { verified, committed, differs } = this.context.scheduler;
    const data = encode(standingCodec, { verified, committed, lagging: this.lagging, differs });
    return { type: "extension", channel: PACE_CHANNEL, data };
  }
}

function isTroubled({ lagging, differs }: Standing): boolean {
  return lagging || differs;
}
