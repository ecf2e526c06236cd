import { type Decision, isFromCaller, type Submission } from "../scheduling/decision.js";
import type { PeerMessage } from "./peer-message.js";
import type { Context } from "./ports.js";

/** What a lone call loses when a follower that it counted on has stopped. */
const SILENCE_MS = 10;
/** A replica that is behind for longer asks for what it has missed. */
const LONGEST_HOLD_MS = 20;

/**
 * Sends the proposals of a lone call at once only to a majority. The others get them a moment later and together, so
 * they cost one sync and none of the call's time. To the protocol this is only a slow link.
 */
export class MajorityFirst {
  readonly #held = new Map<string, PeerMessage[]>();
  /** The followers, by when they last helped a call on. */
  #helpers: string[] = [];
  #heldSince = 0;
  /** The last proposal was an offer, whose outcome no follower waits for. */
  #offered = false;
  dueAt = Number.POSITIVE_INFINITY;

  constructor(private readonly context: Context) {}

  send(to: string, message: PeerMessage): void {
    const { host, outbox } = this.context;
    const body = message.type === "consensus" ? message.message.body : undefined;
    const proposes = body?.type === "newEstimate" || body?.type === "offer";
    if (proposes) this.#offered = body.type === "offer";
    const mayWait = proposes
      ? this.#isLone(body.value) && this.#isBeyondMajority(to)
      : body?.type === "decision" && (this.#offered || this.#held.has(to));
    outbox.whenDurable(() => {
      const held = this.#held.get(to);
      if (!mayWait) {
        if (held !== undefined) this.#release(to, held);
        host.send(to, message);
        return;
      }
      const now = host.now();
      if (this.#held.size === 0) this.#heldSince = now;
      this.dueAt = Math.min(now + SILENCE_MS, this.#heldSince + LONGEST_HOLD_MS);
      this.#held.set(to, [...(held ?? []), message]);
    });
  }

  /** Call before consensus hears the message. */
  heard(from: string, message: PeerMessage): void {
    if (message.type !== "consensus" || this.#helpers[0] === from) return;
    const { consensus, schedule } = this.context;
    const { body } = message.message;
    const helps =
      body.type === "vote"
        ? body.instance > consensus.decided
        : body.type === "estimate" &&
          (body.estimate.first !== undefined || (body.estimate.second?.ep ?? 0) > schedule.history.gep);
    if (helps) this.#helpers = [from, ...this.#helpers.filter((id) => id !== from && schedule.roster.hasVoter(id))];
  }

  /** It only makes a lone call stable, and that call entered here. */
  endsOwnLoneCall(decision: Decision): boolean {
    const { schedule, settings } = this.context;
    const { unstable, end } = schedule.history;
    const { second } = decision;
    if (typeof second === "number" || second.gep !== end) return false;
    return unstable[0]?.origin === settings.self.id && this.#isLone(decision);
  }

  step(now: number): void {
    if (now < this.dueAt) return;
    this.dueAt = Number.POSITIVE_INFINITY;
    for (const [to, held] of this.#held) this.#release(to, held);
  }

  #isBeyondMajority(to: string): boolean {
    const { consensus, schedule } = this.context;
    let needed = schedule.roster.majority - 1;
    for (const id of this.#helpers) {
      if (id === to || needed === 0) break;
      if (consensus.peers.live(id)?.status.voting) needed--;
    }
    return needed === 0;
  }

  /** Requests of our own, such as a change of priorities or a join, concern every replica. */
  #isLone({ first: { batches } }: Decision): boolean {
    const { unstable } = this.context.schedule.history;
    const only: Submission | undefined = unstable[0]?.request ?? batches[0]?.submissions[0];
    const count = batches.reduce((sum, { submissions }) => sum + submissions.length, unstable.length);
    return count === 1 && only?.type === "request" && isFromCaller(only);
  }

  #release(to: string, held: readonly PeerMessage[]): void {
    this.#held.delete(to);
    for (const message of held) this.context.host.send(to, message);
  }
}
