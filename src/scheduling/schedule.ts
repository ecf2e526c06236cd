import type { Roster } from "../agreement/roster.js";
import { Clipper } from "./clipper.js";
import {
  type Address,
  type Batch,
  type Decision,
  type Notice,
  type Order,
  type Submission,
  WINDOW_SUBMISSIONS,
} from "./decision.js";
import { type Changes, type Entry, History } from "./history.js";
import { allSpeakProtocol2, changeMembers, foundingMembers, type Member, rosterOf } from "./membership.js";

/** The schedule after one instance. With a state that has reached `gep`, it stands in for the log up to there. */
export interface Checkpoint {
  readonly instance: number;
  /** Empty before the first decision. */
  readonly lineage: string;
  readonly time: number;
  readonly clock: number;
  readonly serial: number;
  readonly members: readonly Member[];
  readonly sequences: readonly { readonly id: string; readonly sequence: number }[];
  readonly gep: number;
  readonly unstable: readonly Entry[];
}

export interface Applied extends Changes {
  /** Membership changes that the group turned down. */
  readonly refused: readonly { readonly batch: Batch; readonly sequence: number; readonly reason: string }[];
  readonly notices: readonly Notice[];
  /** The agreed result of each in `stable`. Protocol 1 has none. */
  readonly results: readonly number[] | undefined;
  /** The keys of the decision's fences, if it had any. */
  readonly fenced: readonly number[] | undefined;
}

export function firstCheckpoint(founders: readonly Address[]): Checkpoint {
  const members = foundingMembers(founders);
  return { instance: 0, lineage: "", time: 0, clock: 0, serial: 0, members, sequences: [], gep: 0, unstable: [] };
}

/** What the decisions add up to. It is a function of them alone, and so the same on every replica. */
export class Schedule {
  readonly history: History;
  readonly #clipper: Clipper;
  /** The last decided sequence number of each member's session. */
  readonly #sequences: Map<string, number>;
  instance: number;
  lineage: string;
  time: number;
  clock: number;
  members: readonly Member[];
  roster: Roster;
  /** Whether verdicts and fences may be used. */
  protocol2: boolean;
  #serial: number;

  constructor(checkpoint: Checkpoint) {
    this.history = new History(checkpoint.gep, copies(checkpoint.unstable));
    this.#clipper = new Clipper(checkpoint.instance);
    this.#sequences = new Map(checkpoint.sequences.map(({ id, sequence }) => [id, sequence]));
    this.instance = checkpoint.instance;
    this.lineage = checkpoint.lineage;
    this.time = checkpoint.time;
    this.clock = checkpoint.clock;
    this.members = checkpoint.members;
    this.roster = rosterOf(checkpoint.members);
    this.protocol2 = allSpeakProtocol2(checkpoint.members);
    this.#serial = checkpoint.serial;
  }

  /** GEP moves first, so work that enough replicas have finished is never displaced by the same decision. */
  apply({ first: order, second }: Decision): Applied {
    const { gep, results, disputed } =
      typeof second === "number" ? { gep: second, results: undefined, disputed: false } : second;
    this.instance++;
    this.time = order.time;
    this.clock = order.clock;
    if (order.founding !== undefined) {
      this.#setMembers(foundingMembers(order.founding.members));
      this.lineage = order.founding.lineage;
    }
    this.history.stabilize(gep);
    if (disputed) this.history.dispute();
    this.history.age(order.clock, order.rules);

    const refused: Applied["refused"][number][] = [];
    const notices: Notice[] = [];
    let fenced: number[] | undefined;
    for (const proposed of order.batches) {
      const batch = this.undecidedPart(proposed);
      if (batch === undefined) continue;
      let sequence = batch.first - 1;
      for (const submission of batch.submissions) {
        if (submission.type === "notice") notices.push(submission);
        if (submission.type === "fence") fenced = [...(fenced ?? []), ...submission.keys];
        const reason = this.#take(submission, batch, ++sequence, order);
        if (reason !== undefined) refused.push({ batch, sequence, reason });
      }
      this.#sequences.set(batch.origin, sequence);
    }
    // Whatever a member has numbered by now counts as decided, however late it arrives.
    if (fenced) for (const { id } of this.members) this.#sequences.set(id, this.sequenceOf(id) + WINDOW_SUBMISSIONS);

    const { stable, removed, firstChanged } = this.history.takeChanges();
    if (Number.isFinite(firstChanged)) this.#clipper.changed(this.instance, firstChanged);
    this.#clipper.settled(gep);
    return { stable, removed, firstChanged, refused, notices, results, fenced };
  }

  /** The submissions of a batch that come next in their session. Each is decided once, however often it is sent. */
  undecidedPart(batch: Batch): Batch | undefined {
    const member = this.member(batch.origin);
    if (member === undefined) return undefined;
    if (member.session !== batch.session) {
      const [hello] = batch.submissions;
      return hello?.type === "hello" && hello.previous === member.session ? batch : undefined;
    }
    const decided = this.sequenceOf(batch.origin) + 1 - batch.first;
    if (decided < 0 || decided >= batch.submissions.length) return undefined;
    return decided === 0
      ? batch
      : { ...batch, first: batch.first + decided, submissions: batch.submissions.slice(decided) };
  }

  /** How much of a report made under `instance` is still true. */
  clip(instance: number, ep: number): number {
    return instance > this.instance ? 0 : Math.min(this.#clipper.clip(instance, ep), this.history.end);
  }

  member(id: string): Member | undefined {
    return this.members.find((member) => member.id === id);
  }

  sequenceOf(id: string): number {
    return this.#sequences.get(id) ?? 0;
  }

  checkpoint(): Checkpoint {
    const { instance, lineage, time, clock, members, history } = this;
    const sequences = members.map(({ id }) => ({ id, sequence: this.sequenceOf(id) }));
    const unstable = copies(history.unstable);
    return { instance, lineage, time, clock, serial: this.#serial, members, sequences, gep: history.gep, unstable };
  }

  #take(submission: Submission, { origin, session }: Batch, sequence: number, order: Order): string | undefined {
    if (submission.type === "request") {
      const entry: Entry = {
        request: submission,
        origin,
        session,
        sequence,
        serial: ++this.#serial,
        time: order.time,
        seed: order.seed,
        admittedAt: order.clock,
        promoted: false,
        displacements: 0,
        crashes: 0,
      };
      this.history.insert(entry, order.rules);
    } else if (submission.type === "cancel") {
      this.history.cancel(origin, session, submission.sequence);
    } else if (submission.type === "crash") {
      this.history.crashedOn(submission.serial);
    } else if (submission.type === "hello") {
      const opened = { session, release: submission.release, ...(submission.forgot && { forgotAt: this.instance }) };
      this.#setMembers(this.members.map((member) => (member.id === origin ? { ...member, ...opened } : member)));
    } else if (submission.type === "membership") {
      const result = changeMembers(this.members, submission.change);
      if (typeof result === "string") return result;
      this.#setMembers(result);
    }
    return undefined;
  }

  #setMembers(members: readonly Member[]): void {
    this.members = members;
    this.roster = rosterOf(members);
    this.protocol2 = allSpeakProtocol2(members);
  }
}

function copies(entries: readonly Entry[]): Entry[] {
  return entries.map((entry) => ({ ...entry }));
}
