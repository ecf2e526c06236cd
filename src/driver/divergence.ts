import { crc32 } from "node:zlib";
import type { Applied } from "../scheduling/schedule.js";
import type { Mismatch, Released } from "../scheduling/scheduler.js";
import { methodOf } from "../wire/call.js";
import type { Pace } from "./pace.js";
import type { Context, Difference } from "./ports.js";

/** Replicas further apart than this compare their states only. */
const COMPARED_REPLIES = 16_384;
const COMPARED_STATES = 16;

/** The checksums of one replica's most recent replies. */
class Checksums {
  readonly #positions: number[] = [];
  readonly #checksums: number[] = [];

  set(position: number, checksum: number): void {
    this.#positions[position % COMPARED_REPLIES] = position;
    this.#checksums[position % COMPARED_REPLIES] = checksum;
  }

  get(position: number): number | undefined {
    const slot = position % COMPARED_REPLIES;
    return this.#positions[slot] === position ? this.#checksums[slot] : undefined;
  }
}

/**
 * Halts this replica when its result is not the agreed one, or its state is not the majority's. Replies that protocol 1
 * made stable have no agreed result, and are compared afterwards.
 */
export class Divergence {
  readonly #own = new Checksums();
  readonly #peers = new Map<string, Checksums>();
  readonly #methods: string[] = [];
  readonly #states = new Map<number, Map<string, string>>();
  #unsent: number[] = [];
  #unsentFirst = 0;
  /** The mismatch that this replica is held up by, and since when it has seemed the one to go on from. */
  #held: { readonly position: number; leadingSince: number | undefined } | undefined;

  constructor(
    private readonly context: Context,
    private readonly pace: Pace,
  ) {}

  decided({ removed }: Applied): void {
    const entry = removed.find(({ reason }) => reason === "disputed")?.entry;
    if (entry === undefined) return;
    const difference = { position: this.context.schedule.history.gep + 1, method: methodOf(entry.request.body) };
    this.context.host.observe({ type: "disagreement", difference });
  }

  /** A replica that differs keeps its state, which is right as far as it goes, until a peer has a better one to give. */
  step(now: number): void {
    const { host, scheduler } = this.context;
    const { mismatch } = scheduler;
    if (mismatch?.position !== this.#held?.position) this.#held = undefined;
    if (mismatch === undefined) return;
    if (this.#held === undefined) host.observe({ type: "differs", mismatch });
    this.#held ??= { position: mismatch.position, leadingSince: undefined };
    this.#held.leadingSince = this.#leadsThoseWhoDiffer() ? (this.#held.leadingSince ?? now) : undefined;
    if (this.pace.peers().some(({ committed }) => committed >= mismatch.position)) {
      this.context.halt({ reason: "diverged", difference: differenceOf(mismatch) });
    } else if (now - (this.#held.leadingSince ?? now) > 2 * this.pace.believedMs) {
      // By now every peer has said it anew.
      scheduler.waive();
      host.observe({ type: "waived", mismatch });
      host.wake();
    }
  }

  /** While one voter is away or still running, the agreed result may exist. Once all differ, the furthest goes on. */
  #leadsThoseWhoDiffer(): boolean {
    const { schedule, scheduler, settings } = this.context;
    const { id: self } = settings.self;
    const trails = ({ id }: { id: string }): boolean => {
      const peer = this.pace.peer(id);
      return peer?.differs === true && (peer.verified - scheduler.verified || (id > self ? -1 : 1)) < 0;
    };
    return (
      schedule.roster.hasVoter(self) && schedule.roster.voters.every((voter) => voter.id === self || trails(voter))
    );
  }

  released({ position, entry, reply, standing }: Released): void {
    if (standing !== "unchecked") return;
    const checksum = crc32(reply);
    if (position !== this.#unsentFirst + this.#unsent.length) this.share();
    if (this.#unsent.length === 0) this.#unsentFirst = position;
    this.#unsent.push(checksum);
    this.#own.set(position, checksum);
    this.#methods[position % COMPARED_REPLIES] = methodOf(entry.request.body);
    for (const theirs of this.#peers.values()) {
      if ((theirs.get(position) ?? checksum) === checksum) continue;
      this.#judgeReply(position, checksum);
      return;
    }
  }

  share(): void {
    if (this.#unsent.length === 0) return;
    this.context.broadcast({ type: "replyDigests", first: this.#unsentFirst, checksums: this.#unsent });
    this.#unsent = [];
  }

  peerReplies(from: string, first: number, checksums: readonly number[]): void {
    if (!this.context.schedule.roster.hasVoter(from)) return;
    const theirs = this.#peers.get(from) ?? new Checksums();
    this.#peers.set(from, theirs);
    let position = first - 1;
    for (const checksum of checksums) {
      theirs.set(++position, checksum);
      const own = this.#own.get(position) ?? checksum;
      if (own !== checksum) this.#judgeReply(position, own);
    }
  }

  stateDigest(from: string, position: number, digest: string): void {
    const { self } = this.context.settings;
    if (from === self.id) this.context.broadcast({ type: "stateDigest", position, digest });
    const digests = (this.#states.get(position) ?? new Map<string, string>()).set(from, digest);
    this.#states.set(position, digests);
    if (this.#states.size > COMPARED_STATES) this.#states.delete(Math.min(...this.#states.keys()));
    const own = digests.get(self.id);
    if (own !== undefined) this.#judge({ position, method: undefined }, own, (id) => digests.get(id));
  }

  ownStateDigest(position: number): string | undefined {
    return this.#states.get(position)?.get(this.context.settings.self.id);
  }

  #judgeReply(position: number, own: number): void {
    const difference = { position, method: this.#methods[position % COMPARED_REPLIES] };
    this.#judge(difference, own, (id) => this.#peers.get(id)?.get(position));
  }

  #judge<T>(difference: Difference, own: T, ofPeer: (id: string) => T | undefined): void {
    const { host, schedule, settings } = this.context;
    const values = schedule.roster.voters.map(({ id }) => (id === settings.self.id ? own : ofPeer(id)));
    const agreed = values.find(
      (v) => v !== undefined && values.filter((w) => w === v).length >= schedule.roster.majority,
    );
    if (agreed !== undefined && agreed !== own) this.context.halt({ reason: "diverged", difference });
    else if (agreed === undefined && !values.includes(undefined)) host.observe({ type: "disagreement", difference });
  }
}

function differenceOf({ position, entry, part }: Mismatch): Difference {
  return { position, method: part === "reply" ? methodOf(entry.request.body) : undefined };
}
