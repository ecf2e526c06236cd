import type { Agreement } from "./agreement.js";
import { CatchUp } from "./catch-up.js";
import { Coordinator, type Proposal } from "./coordinator.js";
import { Election } from "./election.js";
import { Memory } from "./memory.js";
import type { Accepted, Body, Echo, Message, Progress, Status, Stored } from "./messages.js";
import { Peers } from "./peers.js";
import { type Outputs, resendMs, type Surroundings } from "./surroundings.js";

type Proposed<Value> = Extract<Body<never, Value>, { type: "newEstimate" | "offer" }>;

interface ConsensusOptions<Estimate, Value> {
  readonly agreement: Agreement<Estimate, Value>;
  readonly around: Surroundings<Value>;
  readonly outputs: Outputs<Estimate, Value>;
  readonly stored: Stored<Value>;
  /** Names the group that this replica would found; only equal ones do so together. Empty for one that must join. */
  readonly founders: string;
  readonly now: number;
}

/**
 * E-GAF: a sequence of Chandra-Toueg instances, one at a time. It knows nothing of what is being agreed, and owns no
 * socket, disk or clock. Hand it messages and statuses, and call `poll` after them and every few milliseconds.
 */
export class Consensus<Estimate, Value> {
  readonly peers: Peers;
  readonly #agreement: Agreement<Estimate, Value>;
  readonly #around: Surroundings<Value>;
  readonly #out: Outputs<Estimate, Value>;
  readonly #election: Election;
  readonly #memory: Memory;
  readonly #catchUp: CatchUp;
  readonly #founders: string;
  #round: number;
  #decided: number;
  #accepted: Accepted<Value> | undefined;
  /** Only in a round that this run of the replica started: after a restart it no longer knows what it was told. */
  #coordinator: Coordinator<Estimate, Value> | undefined;
  /** A proposal that came before the decisions that lead up to it. */
  #ahead: (Progress & { readonly from: string; readonly body: Proposed<Value> }) | undefined;
  #unannounced = false;
  #retiring = false;

  constructor({ agreement, around, outputs, stored, founders, now }: ConsensusOptions<Estimate, Value>) {
    this.#agreement = agreement;
    this.#around = around;
    this.#out = outputs;
    this.#round = stored.round;
    this.#decided = stored.decided;
    this.#accepted = stored.accepted;
    this.#founders = founders;
    this.peers = new Peers(around, this.#founders);
    this.#election = new Election(around, this.peers);
    this.#memory = new Memory(around, this.peers, stored.trusted, now);
    this.#catchUp = new CatchUp(this.peers);
  }

  get round(): number {
    return this.#round;
  }

  get decided(): number {
    return this.#decided;
  }

  get logged(): number {
    return this.#decided + (this.#accepted ? 1 : 0);
  }

  get trusted(): boolean {
    return this.#memory.trusted;
  }

  get voting(): boolean {
    return this.#memory.reliable && this.#around.roster().hasVoter(this.#around.self);
  }

  /** The coordinator, while this replica is in contact with it and it with a majority. */
  get coordinator(): string | undefined {
    return this.#election.inContact ? this.#around.roster().coordinatorOf(this.#round) : undefined;
  }

  /** A peer says that the coordinator decides nothing. The way to find out is to ask for a decision. */
  get doubted(): boolean {
    return this.peers.allLive().some(({ status }) => status.stalled && status.decided >= this.#decided);
  }

  status(): Status {
    return {
      round: this.#round,
      decided: this.#decided,
      logged: this.logged,
      oldest: this.#around.oldest(),
      voting: this.voting,
      fit: this.#fit,
      discontent: this.#election.discontent,
      stalled: this.#election.stalled,
      founders: this.logged === 0 ? this.#founders : "",
    };
  }

  /** For a replica that has seen a decision which was made after it started, and which names it as forgetful. */
  trust(): void {
    this.#setTrusted(true);
  }

  /** Hands the coordinator's role on, and never takes it again. */
  retire(): void {
    this.#retiring = true;
  }

  /** The link to `peer` is new, and what was sent on the old one may be lost. */
  reconnected(peer: string): void {
    if (peer === this.#around.roster().coordinatorOf(this.#round)) this.#agreement.resend();
    if (this.#coordinator === undefined) return;
    this.#coordinator.collectAt = Number.NEGATIVE_INFINITY;
    if (this.#coordinator.proposal) this.#coordinator.proposal.resendAt = Number.NEGATIVE_INFINITY;
  }

  receiveStatus(from: string, status: Status, echo: Echo): void {
    if (this.#memory.contradictedBy(echo, this.#round, this.logged)) {
      this.#setTrusted(false);
      this.#out.halt("forgot");
      return;
    }
    this.peers.recordStatus(from, status, echo);
    this.#follow(status);
  }

  receive(from: string, message: Message<Estimate, Value>): void {
    const peer = this.peers.get(from);
    // Its status comes first, because that is where it would tell us what we have forgotten.
    if (peer === undefined) return;
    const { body, decided } = message;
    const logged =
      body.type === "newEstimate" ? decided + 1 : body.type === "vote" && body.ack ? body.instance : decided;
    this.peers.recordProgress(peer, message, logged);
    this.#follow(message);

    if (body.type === "fetch") this.#serve(from, decided + 1);
    else if (body.type === "decisions") this.#learn(body.first, body.values);
    else if (message.round !== this.#round) return;
    else if (body.type === "estimate") this.#coordinator?.estimated(from, body.estimate);
    else if (body.type === "collect" && this.voting) this.#send(from, { type: "promise", accepted: this.#accepted });
    else if (body.type === "promise") this.#coordinator?.promised(from, { decided, accepted: body.accepted });
    else if (body.type === "newEstimate" || body.type === "offer") this.#consider(from, message, body);
    else if (body.type === "vote") this.#count(from, body.instance, body.ack);
  }

  poll(now: number): void {
    this.#memory.review(now);
    if (!this.trusted && this.logged === 0 && this.#founders !== "" && this.#memory.mayFound(now))
      this.#setTrusted(true);
    this.#reviewRound(now);
    this.#forwardEstimate(now);
    if (this.#coordinator) this.#coordinate(this.#coordinator, now);
    this.#announce();
    if (this.#around.congested()) return;
    const need = this.#catchUp.review(this.#decided, now);
    if (need === "hopeless") this.#out.halt("behind");
    else if (need !== undefined) this.#send(need.ask, { type: "fetch" });
  }

  get #fit(): boolean {
    return this.voting && !this.#retiring && !this.#around.congested() && !this.#around.outpaced?.();
  }

  #follow({ round, decided }: Progress): void {
    if (round > this.#round) this.#enter(round);
    if (this.#accepted && decided > this.#decided && round <= this.#accepted.round) this.#decide(this.#accepted.value);
  }

  #enter(round: number): void {
    this.#round = round;
    this.#coordinator = undefined;
    this.#ahead = undefined;
    this.#out.store({ type: "round", round });
    this.#election.roundChanged();
    this.#agreement.resend();
  }

  #reviewRound(now: number): void {
    const own = {
      round: this.#round,
      decided: this.#decided,
      coordinating: this.#coordinator !== undefined,
      fit: this.#fit,
      waiting: !this.#around.congested() && (this.#agreement.waiting() || this.#coordinator?.proposal !== undefined),
    };
    const round = this.#election.review(own, now);
    if (round === undefined) return;
    this.#enter(round);
    this.#coordinator = new Coordinator(this.#agreement);
    this.#election.review({ ...own, round, coordinating: true }, now);
  }

  /** Nothing is handed to a coordinator that is out of reach, so that its callers can be told it never ran. */
  #forwardEstimate(now: number): void {
    const coordinator = this.coordinator;
    const estimate = coordinator === undefined ? undefined : this.#agreement.get(now);
    if (coordinator === undefined || estimate === undefined) return;
    if (this.#coordinator) this.#coordinator.estimated(coordinator, estimate);
    else this.#send(coordinator, { type: "estimate", estimate });
  }

  #coordinate(coordinator: Coordinator<Estimate, Value>, now: number): void {
    const { self } = this.#around;
    const roster = this.#around.roster();
    if (coordinator.proposal) {
      if (now >= coordinator.proposal.resendAt) this.#circulate(coordinator.proposal, now);
      return;
    }
    coordinator.promised(self, { decided: this.#decided, accepted: this.#accepted });
    if (coordinator.established(roster, this.#decided)) coordinator.collections = 0;
    else if (now >= coordinator.collectAt) this.#collect(coordinator, now);
    const value = this.#fit ? coordinator.choose(roster, this.#decided, now) : undefined;
    if (value === undefined) return;
    const instance = this.#decided + 1;
    const offered = this.#around.concernsOnlySelf?.(value) === true;
    coordinator.proposal = { instance, value, offered, votes: new Map([[self, true]]), resendAt: now, repeats: 0 };
    if (offered) this.#circulate(coordinator.proposal, now, "offer");
    this.#accept(value);
    if (!offered) this.#circulate(coordinator.proposal, now);
    this.#unannounced = false;
    this.#count(self, instance, true);
  }

  /** Asks again soon at first: a voter that is starting, or a moment behind, has no useful answer yet. */
  #collect(coordinator: Coordinator<Estimate, Value>, now: number): void {
    coordinator.collectAt = now + resendMs(coordinator.collections++) / 10;
    for (const voter of this.#around.roster().voters) {
      if (this.peers.live(voter.id) && !coordinator.knows(voter, this.#decided))
        this.#send(voter.id, { type: "collect" });
    }
  }

  #circulate(proposal: Proposal<Value>, now: number, type: Proposed<Value>["type"] = "newEstimate"): void {
    const { voters, learners } = this.#around.roster();
    proposal.resendAt = now + resendMs(proposal.repeats++);
    for (const id of [...voters.map((voter) => voter.id), ...learners]) {
      // A suspected peer catches up when it returns; until then its link is not filled with what it cannot read.
      if (!proposal.votes.has(id) && this.peers.live(id)) this.#send(id, { type, value: proposal.value });
    }
  }

  #consider(from: string, { round, decided }: Progress, body: Proposed<Value>): void {
    const { value } = body;
    if (decided < this.#decided) {
      this.#send(from, { type: "decision" });
      return;
    }
    if (this.#around.congested()) return;
    if (decided > this.#decided) {
      this.#ahead = { from, round, decided, body };
      this.#catchUp.missed();
      return;
    }
    const roster = this.#around.roster();
    if (from !== roster.coordinatorOf(round)) return;
    const ack = this.#agreement.acceptable(value);
    if (ack && this.#accepted?.round !== round) this.#accept(value);
    if (!this.voting) return;
    this.#send(from, { type: "vote", instance: decided + 1, ack });
    // The coordinator's vote and ours are a majority of up to three, and then no DECISION message is needed.
    if (ack && roster.majority <= 2 && body.type === "newEstimate") this.#decide(value);
  }

  #count(from: string, instance: number, ack: boolean): void {
    const coordinator = this.#coordinator;
    const roster = this.#around.roster();
    if (coordinator?.proposal?.instance !== instance || !roster.hasVoter(from)) return;
    coordinator.proposal.votes.set(from, ack);
    const tally = coordinator.tally(roster);
    if (tally === "rejected") this.#coordinator = undefined;
    if (tally !== "decided") return;
    this.#unannounced = roster.majority !== 2 || roster.learners.length > 0 || coordinator.proposal.offered;
    this.#decide(coordinator.proposal.value);
  }

  /** Only when no proposal has carried the news. */
  #announce(): void {
    if (!this.#unannounced) return;
    this.#unannounced = false;
    for (const peer of this.peers.allLive()) this.#send(peer.id, { type: "decision" });
  }

  #serve(to: string, first: number): void {
    const progress = { round: this.#round, decided: this.#decided };
    if (first > this.#decided || first < this.#around.oldest()) return;
    this.#out.sendLogged(to, first, this.#decided, (values) => ({
      ...progress,
      body: { type: "decisions", first, values },
    }));
  }

  #learn(first: number, values: readonly Value[]): void {
    for (const [offset, value] of values.entries()) {
      if (first + offset !== this.#decided + 1 || this.#around.congested()) continue;
      this.#out.store({ type: "decided", instance: first + offset, value });
      this.#decide(value);
      this.#catchUp.answered();
    }
    const ahead = this.#ahead;
    if (ahead === undefined || ahead.decided > this.#decided) return;
    this.#ahead = undefined;
    this.#consider(ahead.from, ahead, ahead.body);
  }

  #accept(value: Value): void {
    this.#accepted = { round: this.#round, value };
    this.#out.store({ type: "accepted", instance: this.#decided + 1, round: this.#round, value });
  }

  #decide(value: Value): void {
    this.#decided++;
    this.#accepted = undefined;
    if (this.#coordinator) this.#coordinator.proposal = undefined;
    this.#election.decided();
    this.#catchUp.decided();
    const before = this.#around.roster();
    this.#out.decide(value, this.#decided);
    const roster = this.#around.roster();
    if (roster === before) return;
    // After a restart it could not learn this again from voters that have since left.
    this.#out.store({ type: "decided", instance: this.#decided, value });
    if (roster.coordinatorOf(this.#round) !== this.#around.self) this.#coordinator = undefined;
  }

  #setTrusted(trusted: boolean): void {
    this.#memory.trusted = trusted;
    this.#out.store({ type: "trusted", trusted });
  }

  #send(to: string, body: Body<Estimate, Value>): void {
    this.#out.send(to, { round: this.#round, decided: this.#decided, body });
  }
}
