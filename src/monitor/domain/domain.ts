import { present } from "../../base/errors.js";
import { Directory, type DomainEvent, type Entity, type ProcessTable } from "./directory.js";
import { type LeaseNote, Leases, type LeaseTiming } from "./leases.js";

interface DomainTiming extends LeaseTiming {
  readonly periodMs: number;
}

/** The leader's announcement of who is in the domain, in joining order. Verdicts do not depend on it. */
export interface Roster {
  readonly version: number;
  readonly author: string;
  readonly members: readonly { readonly host: string; readonly session: number }[];
}

/** What a host sends to each other host in its slot of every period. */
export interface SlotMessage {
  readonly type: "slot";
  readonly session: number | undefined;
  readonly leaving: boolean;
  /** The receiver's latest session that the sender holds to be over. */
  readonly endedSession: number;
  readonly lease: LeaseNote;
  readonly roster: Roster;
  /** The serials of the processes whose turn it was, and which were running. */
  readonly beats: readonly number[];
  /** Announces joins, leaves and failures of processes. Repeated until the receiver has it. */
  readonly table: ProcessTable | undefined;
  /** The version of the receiver's table that the sender has. */
  readonly hasTable: number;
}

interface DomainHost {
  send(to: string, message: SlotMessage): void;
  emit(event: DomainEvent): void;
  /** Checks the processes that are due, and returns the serials of those that run. */
  beats(now: number): readonly number[];
  table(): ProcessTable;
  /** Tells the watchdog when to kill the fenced processes. */
  renew(until: number): void;
  /** Kills the fenced processes before it returns. */
  fence(): void;
}

interface DomainOptions extends DomainTiming {
  readonly id: string;
  readonly hosts: readonly string[];
  /** Greater than any session of an earlier run. */
  readonly firstSession: number;
}

/** After a lease, a verdict waits for the other hosts' next slots and for their messages to arrive. */
export function hostBoundMs({ leaseMs, periodMs }: DomainTiming): number {
  return leaseMs + 3 * periodMs;
}

/** The most periods between two checks of a process. Two are set aside, for the wait for a slot and for delivery. */
export function longestGap(boundMs: number, { periodMs }: DomainTiming): number {
  return Math.floor(boundMs / periodMs) - 2;
}

/** One host's part in a Delphus domain, with leases in place of a synchronous network. */
export class Domain {
  readonly #peers: readonly string[];
  readonly #leases: Leases;
  readonly #directories = new Map<string, Directory>();
  readonly #tableHeldBy = new Map<string, number>();
  #roster: Roster = { version: 0, author: "", members: [] };
  #session: number | undefined;
  #nextSession: number;
  #leaseUntil = Number.NEGATIVE_INFINITY;
  #sentAt = Number.NEGATIVE_INFINITY;
  #slotAt: number;

  constructor(
    private readonly options: DomainOptions,
    private readonly host: DomainHost,
    now: number,
  ) {
    this.#peers = options.hosts.filter((id) => id !== options.id);
    this.#leases = new Leases(this.#peers, options, now);
    for (const id of options.hosts.toSorted())
      this.#directories.set(id, new Directory(id, (event) => host.emit(event)));
    this.#nextSession = options.firstSession;
    this.#slotAt = now;
    this.#own.update(host.table());
  }

  /** When `tick` next has something to do. */
  get dueAt(): number {
    return this.#slotAt;
  }

  /** The newest version of this host's table that every other host is known to have. */
  get tableHeldByAll(): number {
    return Math.min(...this.#peers.map((peer) => this.#tableHeldBy.get(peer) ?? 0));
  }

  get #own(): Directory {
    return this.#directory(this.options.id);
  }

  holdsLease(now: number): boolean {
    return this.#session !== undefined && now < this.#leaseUntil;
  }

  /** True once every host within reach has that version of this host's table. */
  hasAnnounced(version: number, now: number): boolean {
    return this.#peers.every((id) => (this.#tableHeldBy.get(id) ?? 0) >= version || this.#leases.isSilent(id, now));
  }

  /** The hosts in joining order. The first is the leader. */
  members(now: number): string[] {
    return this.#remaining(now).map(({ host }) => host);
  }

  entities(now: number): Entity[] {
    this.#own.update(this.host.table());
    return [...this.#directories].flatMap(([id, directory]) =>
      directory.entities(hostBoundMs(this.options), id !== this.options.id && this.#leases.isSilent(id, now), now),
    );
  }

  tick(now: number): void {
    if (now < this.#slotAt) return;
    this.#keepLease(now);
    this.#judge(now);
    this.#announce(now);
    const beats = this.host.beats(now);
    this.#own.update(this.host.table());
    this.#own.heard(this.#session, beats, now);
    this.#broadcast(beats, false, now);
    this.#sentAt = now;
    this.#alignSlot(this.#slotAt);
  }

  receive(from: string, message: SlotMessage, now: number): void {
    const { session, roster, table } = message;
    this.#leases.receive(from, message.lease, now);
    this.#tableHeldBy.set(from, message.hasTable);
    const directory = this.#directory(from);
    if (table) directory.update(table);
    if (message.leaving) directory.endSession("left");
    else directory.heard(session, message.beats, now);
    const known = this.#roster;
    if (roster.version > known.version || (roster.version === known.version && roster.author < known.author)) {
      this.#roster = roster;
    }
    // Only a clock that stood still, as in a suspended machine, lets a host outlive its verdict. It obeys late.
    if (this.#session === message.endedSession) this.dropLease(now);
    this.#keepLease(now);
    this.#judge(now);
    // The leader's message opens the period, and the other slots follow it in joining order.
    const members = this.members(now);
    const place = members.indexOf(this.options.id);
    if (from === members[0] && place > 0) this.#alignSlot(now + (place * this.options.periodMs) / members.length);
  }

  /** Call before anything is sent to the peer's new run. */
  restarted(peer: string): void {
    this.#leases.restarted(peer);
  }

  /** Gives the lease up, which ends the fenced processes. A later one is a new join, at the back of the order. */
  dropLease(now: number): void {
    this.host.fence();
    this.#session = undefined;
    this.#own.heard(undefined, [], now);
  }

  /** Says goodbye. If the message is lost, the others declare a failure when the lease runs out. */
  leave(now: number): void {
    this.#broadcast([], true, now);
  }

  #keepLease(now: number): void {
    // A lapse is noticed before any new grant counts: others may already have acted on it.
    if (this.#session !== undefined && now >= this.#leaseUntil) this.dropLease(now);
    const until = this.#leases.heldUntil(now);
    if (until <= now) return;
    if (until > this.#leaseUntil) this.host.renew(until);
    this.#leaseUntil = until;
    if (this.#session !== undefined) return;
    this.#session = this.#nextSession++;
    this.#own.heard(this.#session, [], now);
  }

  #judge(now: number): void {
    for (const peer of this.#peers) if (this.#leases.hasLapsed(peer, now)) this.#directory(peer).lapsed();
  }

  #remaining(now: number): Roster["members"] {
    return this.#roster.members.filter(({ host, session }) => {
      if (host === this.options.id) return session === this.#session;
      const directory = this.#directories.get(host);
      return directory !== undefined && session > directory.endedSession && !this.#leases.hasLapsed(host, now);
    });
  }

  #announce(now: number): void {
    const remaining = this.#remaining(now);
    const joiners = [...this.#directories].flatMap(([host, { liveSession: session }]) =>
      session === undefined || remaining.some((member) => member.host === host) ? [] : [{ host, session }],
    );
    const members = [...remaining, ...joiners];
    const isChanged = joiners.length > 0 || remaining.length < this.#roster.members.length;
    if (isChanged && members[0]?.host === this.options.id) {
      this.#roster = { version: this.#roster.version + 1, author: this.options.id, members };
    }
  }

  #broadcast(beats: readonly number[], leaving: boolean, now: number): void {
    const table = this.host.table();
    for (const to of this.#peers) {
      const lacksTable = this.#tableHeldBy.get(to) !== table.version && !this.#leases.isSilent(to, now);
      this.host.send(to, {
        type: "slot",
        session: this.#session,
        leaving,
        endedSession: this.#directory(to).endedSession,
        lease: this.#leases.noteFor(to, now),
        roster: this.#roster,
        beats,
        table: lacksTable ? table : undefined,
        hasTable: this.#directory(to).tableVersion,
      });
    }
  }

  /** Puts the next slot in phase with `time`, between a half and one and a half periods after the last. */
  #alignSlot(time: number): void {
    const { periodMs } = this.options;
    if (!Number.isFinite(this.#sentAt)) return;
    this.#slotAt = time + Math.ceil((this.#sentAt + periodMs / 2 - time) / periodMs) * periodMs;
  }

  #directory(id: string): Directory {
    return present(this.#directories.get(id), `host ${id}`);
  }
}
