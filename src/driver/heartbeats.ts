import type { Status } from "../agreement/messages.js";
import type { Heartbeat } from "./peer-message.js";
import type { Context } from "./ports.js";

/** A disk that takes this long over one sync cannot serve a coordinator. */
const DISK_STALL_MS = 1000;
/** With more than this waiting for the disk, further heartbeats would only fill the outbox. */
const DISK_SLOW_MS = 20;

/** Tells the peers of this replica's status: at every period, and at once when something that they act on changes. */
export class Heartbeats {
  readonly #startedAt: number;
  #sequence = -1;
  #last: Status | undefined;
  #lastHeard = 0;
  /** The last that was true of the disk. */
  #durable: Pick<Heartbeat, "status" | "lineage"> | undefined;
  #due = false;

  constructor(private readonly context: Context) {
    this.#startedAt = context.host.now();
  }

  hurry(): void {
    this.#due = true;
  }

  /** Returns whether a new period has begun. */
  step(now: number): boolean {
    const { consensus, outbox, schedule, settings } = this.context;
    const sequence = Math.floor((now - this.#startedAt) / settings.heartbeatMs);
    const periodic = sequence > this.#sequence;
    const status = consensus.status();
    const heard = consensus.peers.allLive().length;
    if (!periodic && !this.#due && heard === this.#lastHeard && !differs(status, this.#last)) return false;
    this.#sequence = sequence;
    this.#last = status;
    this.#lastHeard = heard;
    this.#due = false;

    const syncingMs = outbox.syncingMs(now);
    if (syncingMs > DISK_SLOW_MS && this.#durable) {
      const stalled = syncingMs > DISK_STALL_MS && { fit: false, voting: false, discontent: true };
      this.#send(
        { ...this.#durable, status: { ...this.#durable.status, ...stalled } },
        periodic ? sequence : undefined,
      );
      return periodic;
    }
    const current = { status, lineage: schedule.lineage };
    outbox.whenDurable(() => {
      this.#durable = current;
      this.#send(current, periodic ? sequence : undefined);
    });
    return periodic;
  }

  nextAt(): number {
    return this.#startedAt + (this.#sequence + 1) * this.context.settings.heartbeatMs;
  }

  #send(content: Pick<Heartbeat, "status" | "lineage">, sequence: number | undefined): void {
    const { consensus, host, schedule, session, settings } = this.context;
    // Whoever speaks to us is answered: it may be a member that we have yet to learn of, or one that must learn it is none.
    const known = [...schedule.members, ...consensus.peers.allLive(), ...(session.open ? [] : settings.configured)];
    for (const id of new Set(known.map((peer) => peer.id))) {
      if (id !== settings.self.id)
        host.send(id, { type: "heartbeat", sequence, ...content, echo: consensus.peers.echoFor(id) });
    }
  }
}

function differs(status: Status, last: Status | undefined): boolean {
  return (
    status.round !== last?.round ||
    status.discontent !== last.discontent ||
    status.stalled !== last.stalled ||
    status.voting !== last.voting ||
    status.fit !== last.fit
  );
}

/** A longer gap between two readings means that this process was not running. */
const LONGEST_GAP_MS = 100;

/** The detector's time. It leaves out this process's own pauses, during which no peer could have been heard. */
export class AwakeClock {
  #lastRead: number;
  #pausedMs = 0;

  constructor(now: number) {
    this.#lastRead = now;
  }

  read(now: number): number {
    this.#pausedMs += Math.max(0, now - this.#lastRead - LONGEST_GAP_MS);
    this.#lastRead = now;
    return now - this.#pausedMs;
  }
}
