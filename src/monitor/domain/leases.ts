import { present } from "../../base/errors.js";

export interface LeaseTiming {
  readonly leaseMs: number;
  /** A host's fenced processes are killed this long before others may declare them failed. */
  readonly guardMs: number;
}

/** Rides on every heartbeat between two hosts. Hearing one is granting its sender a lease. */
export interface LeaseNote {
  /** The sender's clock. */
  readonly stamp: number;
  /** The latest stamp heard from the receiver, and how long ago it was heard. */
  readonly echo: { readonly stamp: number; readonly heldMs: number } | undefined;
  /** The hosts to which the sender has granted nothing for a whole lease, and for how much longer than that. */
  readonly expired: readonly { readonly host: string; readonly forMs: number }[];
}

type Interval = readonly [from: number, to: number];

interface Peer {
  heardAt: number;
  stamp: number | undefined;
  /** On this host's clock, a time before the peer's latest grant to it. */
  grantedAt: number;
  /** For each host, a stretch of this host's clock in which no grant from the peer to that host was in force. */
  ungranted: Map<string, Interval>;
}

/**
 * A host holds a lease while a majority's grants to it are in force. Others learn that the lease lapsed by finding one
 * instant at which too few grants were in force for any majority. No clocks are compared and nothing is stored.
 */
export class Leases {
  readonly #peers = new Map<string, Peer>();
  readonly #majority: number;

  constructor(
    peers: readonly string[],
    private readonly timing: LeaseTiming,
    now: number,
  ) {
    this.#majority = Math.floor((peers.length + 1) / 2) + 1;
    for (const id of peers) {
      // An earlier run of this process may have granted a lease a moment ago.
      this.#peers.set(id, { heardAt: now, stamp: undefined, grantedAt: -Infinity, ungranted: new Map() });
    }
  }

  noteFor(to: string, now: number): LeaseNote {
    const { leaseMs } = this.timing;
    // Durations cross to another clock, so they are capped to keep the effect of drift within the guard.
    const capped = (durationMs: number): number => Math.floor(Math.min(durationMs, leaseMs));
    const { stamp, heardAt } = this.#peer(to);
    return {
      stamp: Math.floor(now),
      echo: stamp === undefined ? undefined : { stamp, heldMs: capped(now - heardAt) },
      expired: [...this.#peers]
        .filter(([host]) => this.isSilent(host, now))
        .map(([host, peer]) => ({ host, forMs: capped(now - peer.heardAt - leaseMs) })),
    };
  }

  receive(from: string, { stamp, echo, expired }: LeaseNote, now: number): void {
    const peer = this.#peer(from);
    peer.heardAt = now;
    peer.stamp = stamp;
    if (echo === undefined) return;
    peer.grantedAt = Math.max(peer.grantedAt, echo.stamp);
    // The note was written no earlier than this and no later than now. The interval holds in either case.
    const earliest = echo.stamp + echo.heldMs;
    peer.ungranted = new Map(expired.map(({ host, forMs }) => [host, [now - forMs, earliest]]));
  }

  /** Its clock may have started again, and then an old stamp would read as a grant far in its future. */
  restarted(host: string): void {
    this.#peer(host).stamp = undefined;
  }

  /** When this host's fenced processes must be killed, unless more grants come first. */
  heldUntil(now: number): number {
    const grants = [now, ...[...this.#peers.values()].map((peer) => peer.grantedAt)].sort((a, b) => b - a);
    return present(grants[this.#majority - 1], "a majority") + this.timing.leaseMs - this.timing.guardMs;
  }

  isSilent(host: string, now: number): boolean {
    return now - this.#peer(host).heardAt >= this.timing.leaseMs;
  }

  /** True if `host` has certainly been without a lease at some instant since it was last heard. */
  hasLapsed(host: string, now: number): boolean {
    if (!this.isSilent(host, now)) return false;
    const ownFrom = this.#peer(host).heardAt + this.timing.leaseMs;
    const others = [...this.#peers.values()].map((peer) => peer.ungranted.get(host)).filter((span) => !!span);
    const possibleGrants = (instant: number): number =>
      this.#peers.size - others.filter(([from, to]) => from <= instant && instant <= to).length;
    return [ownFrom, ...others.map(([from]) => from)].some(
      (instant) => instant >= ownFrom && possibleGrants(instant) < this.#majority,
    );
  }

  #peer(id: string): Peer {
    return present(this.#peers.get(id), `host ${id}`);
  }
}
