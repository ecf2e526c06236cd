import { ADMIN_PRIORITY, type MembershipChange } from "../scheduling/decision.js";
import type { Applied } from "../scheduling/schedule.js";
import type { Context } from "./ports.js";

/** The decision that adds a replica may be a moment behind the replica. */
const STRANGER_MS = 2000;

/** Looks after this replica's own membership, and carries operators' changes to that of others. */
export class OwnMembership {
  readonly #refusals = new Map<number, string>();
  #asking = false;
  #strangerSince: number | undefined;
  #leftAt: number | undefined;
  /** The instance by which a stranger must have been added. It is fixed, because a busy group is always further on. */
  #addedBy = 0;

  constructor(private readonly context: Context) {}

  /** `done` gets the reason if the group turns the change down. */
  change(change: MembershipChange, done: (refusal: string | undefined) => void): void {
    const { host, outbox, session } = this.context;
    let number = 0;
    session.submit({
      priority: ADMIN_PRIORITY,
      seal(sequence) {
        number = sequence;
        return { type: "membership", change };
      },
      decided: () => {
        const refusal = this.#refusals.get(number);
        this.#refusals.delete(number);
        outbox.whenDurable(() => done(refusal));
      },
    });
    host.wake();
  }

  decided({ refused }: Applied): void {
    for (const { batch, sequence, reason } of refused) {
      if (batch.session === this.context.session.id) this.#refusals.set(sequence, reason);
    }
  }

  step(caughtUp: boolean, now: number): void {
    const { consensus, schedule, session, settings } = this.context;
    const { self } = settings;
    const member = schedule.member(self.id);
    if (!session.open) {
      const coordinator = consensus.coordinator === undefined ? undefined : consensus.peers.get(consensus.coordinator);
      const stranger = member === undefined && coordinator !== undefined;
      this.#strangerSince = stranger ? (this.#strangerSince ?? now) : undefined;
      if (now - (this.#strangerSince ?? now) <= STRANGER_MS) this.#addedBy = coordinator?.decided ?? 0;
      else if (consensus.decided >= this.#addedBy) this.context.halt({ reason: "notMember" });
    } else if (member?.session !== session.id) {
      // It may be the only one who knows of its removal, so it stays until those who remain can do without it.
      this.#leftAt ??= consensus.decided;
      const known = schedule.roster.isMajority(
        ({ id }) => (consensus.peers.get(id)?.decided ?? 0) >= (this.#leftAt ?? 0),
      );
      if (member?.session) this.context.halt({ reason: "superseded" });
      else if (known) this.context.halt({ reason: "removed" });
    } else if (member.address !== self.address || member.peerAddress !== self.peerAddress) {
      this.#ask({ type: "move", ...self });
    } else if (!member.voter && caughtUp) {
      this.#ask({ type: "promote", id: self.id });
    }
  }

  #ask(change: MembershipChange): void {
    if (this.#asking) return;
    this.#asking = true;
    this.change(change, () => {
      this.#asking = false;
    });
  }
}
