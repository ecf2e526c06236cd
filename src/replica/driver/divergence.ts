import { crc32 } from "node:zlib";
import { methodOf } from "../../execution/call.js";
import type { Released } from "../../scheduling/scheduler.js";
import type { Context } from "./context.js";
import type { Difference } from "./ports.js";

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

/** Compares this replica's replies and state with the other voters', and halts it when a majority says otherwise. */
export class Divergence {
  readonly #own = new Checksums();
  readonly #peers = new Map<string, Checksums>();
  readonly #methods: string[] = [];
  readonly #states = new Map<number, Map<string, string>>();
  #unsent: number[] = [];
  #unsentFirst = 0;

  constructor(private readonly context: Context) {}

  released({ position, entry, reply }: Released): void {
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
