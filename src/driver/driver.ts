import { together } from "../agreement/agreement.js";
import { Consensus } from "../agreement/consensus.js";
import type { Status } from "../agreement/messages.js";
import type { Roster } from "../agreement/roster.js";
import type { Outputs, Surroundings } from "../agreement/surroundings.js";
import { assert } from "../base/errors.js";
import type { FailureDetector } from "../detection/detector.js";
import type { ExecutorLink, Report } from "../execution/executor/protocol.js";
import { ADMIN_PRIORITY, type Decision, type Estimate } from "../scheduling/decision.js";
import { GepAgreement } from "../scheduling/gep-agreement.js";
import type { Entry, History } from "../scheduling/history.js";
import type { Member } from "../scheduling/membership.js";
import { OrderAgreement } from "../scheduling/order-agreement.js";
import { firstCheckpoint, Schedule } from "../scheduling/schedule.js";
import { Scheduler } from "../scheduling/scheduler.js";
import { Session } from "../scheduling/session.js";
import type { Log } from "../storage/log.js";
import { Calls } from "./calls.js";
import { Compactor } from "./compactor.js";
import { Divergence } from "./divergence.js";
import { ExecutorFeed } from "./executor-feed.js";
import { AwakeClock, Heartbeats } from "./heartbeats.js";
import { MajorityFirst } from "./majority-first.js";
import { Outbox } from "./outbox.js";
import { OwnMembership } from "./own-membership.js";
import { PACE_CHANNEL, Pace } from "./pace.js";
import type { Heartbeat, PeerMessage } from "./peer-message.js";
import type { Context, DriverSettings, Halt, Host } from "./ports.js";
import { ReadBarrier } from "./read-barrier.js";
import { Reads } from "./reads.js";
import { RecentReplies } from "./recent-replies.js";
import { Tickets } from "./tickets.js";

interface DriverParts {
  readonly settings: DriverSettings;
  readonly host: Host;
  readonly log: Log;
  /** Its state must have reached the GEP of the log's checkpoint. */
  readonly executor: ExecutorLink;
  readonly detector: FailureDetector;
}

/** With this much stable work left to execute, a replica takes no more decisions until it has caught up. */
const BACKLOG_REQUESTS = 50_000;
const BACKLOG_BYTES = 128 * 1024 * 1024;
const BUSY_STEP_MS = 4;
const IDLE_STEP_MS = 25;
const SEED_BYTES = 16;

/**
 * Feeds the pure core and carries out what the core wants, in the order that keeps it safe.
 * All I/O goes through its parts, so the simulator runs this same code. Inputs only take note; `step` does the work.
 */
export class Driver implements Context {
  readonly settings: DriverSettings;
  readonly host: Host;
  readonly outbox: Outbox;
  readonly schedule: Schedule;
  readonly scheduler: Scheduler;
  readonly session: Session;
  readonly consensus: Consensus<Estimate, Decision>;
  readonly calls: Calls;
  readonly barrier: ReadBarrier;
  readonly reads: Reads;
  readonly feed: ExecutorFeed;
  readonly membership: OwnMembership;
  readonly divergence: Divergence;
  readonly pace: Pace;
  readonly tickets: Tickets;
  readonly #detector: FailureDetector;
  readonly #awake: AwakeClock;
  readonly #order: OrderAgreement;
  readonly #gep: GepAgreement;
  readonly #heartbeats: Heartbeats;
  readonly #compactor: Compactor;
  readonly #sender = new MajorityFirst(this);
  readonly #recent = new RecentReplies();
  /** Peers that share our name but not our past. */
  readonly #foreign = new Set<string>();
  /** What the last run of each of our own requests has logged. Made when a handler first logs. */
  #logs: WeakMap<Entry, readonly string[] | undefined> | undefined;
  #now: number;
  #awakeNow: number;
  #view: readonly unknown[] = [];
  #ended = false;

  constructor({ settings, host, log, executor, detector }: DriverParts) {
    const stored = log.load();
    const now = host.now();
    this.settings = settings;
    this.host = host;
    this.#now = now;
    this.#awakeNow = now;
    this.#awake = new AwakeClock(now);
    this.#detector = detector;
    this.outbox = new Outbox(log, () => host.wake());
    this.schedule = new Schedule(stored.checkpoint ?? firstCheckpoint(settings.configured));
    this.scheduler = new Scheduler(this.schedule.history, executor.position);
    this.#compactor = new Compactor(this, log);
    this.#replay(log, stored.decided);

    const hello = { forgot: !stored.trusted, release: settings.release };
    this.session = new Session(settings.self.id, host.randomBytes(6).readUIntBE(0, 6) + 1, this.schedule, hello);
    const stamps = {
      wallTime: () => host.wallTime(),
      newSeed: () => host.randomBytes(SEED_BYTES),
      newLineage: () => `${settings.genesis}/${host.randomBytes(8).toString("hex")}`,
    };
    this.#order = new OrderAgreement(this.schedule, this.session, settings.rules, stamps, now);
    this.#gep = new GepAgreement(this.schedule, this.scheduler, this.#order, (id) => this.pace.isAwaited(id));
    this.consensus = new Consensus({
      agreement: together(this.#order, this.#gep),
      around: this.#surroundings(log),
      outputs: this.#outputs(log),
      stored,
      founders: settings.mayFound ? [settings.genesis, ...this.schedule.members.map(({ id }) => id)].join("/") : "",
      now,
    });
    this.calls = new Calls(this);
    this.feed = new ExecutorFeed(this, this.scheduler, executor);
    this.barrier = new ReadBarrier(this);
    this.reads = new Reads(this, this.barrier, this.feed);
    this.membership = new OwnMembership(this);
    this.pace = new Pace(this, this.barrier);
    this.tickets = new Tickets(this, this.barrier, this.feed);
    this.divergence = new Divergence(this, this.pace);
    this.#heartbeats = new Heartbeats(this);
    host.wake();
  }

  /** It follows the decisions of a coordinator that has a majority. */
  get inTouch(): boolean {
    return !this.#ended && this.session.open && !this.#congested && this.consensus.coordinator !== undefined;
  }

  /** In touch, and its executor keeps up with the group. */
  get ready(): boolean {
    return this.inTouch && this.pace.current;
  }

  /** While this replica is in contact with it, and it with a majority. */
  get coordinator(): string | undefined {
    return this.consensus.coordinator;
  }

  get members(): readonly Member[] {
    return this.schedule.members;
  }

  get roster(): Roster {
    return this.schedule.roster;
  }

  get history(): History {
    return this.schedule.history;
  }

  /** The other members that this replica suspects. */
  get suspected(): string[] {
    return this.members.flatMap(({ id }) => (id !== this.settings.self.id && this.suspects(id) ? [id] : []));
  }

  /** What a peer last said of itself, unless it is suspected. */
  statusOf(peer: string): Status | undefined {
    return this.consensus.peers.live(peer)?.status;
  }

  get ended(): boolean {
    return this.#ended;
  }

  get #congested(): boolean {
    const { requests, bytes } = this.scheduler.backlog;
    // An executor that has run past GEP cannot commit, and so shrink the backlog, without a further decision.
    return (requests >= BACKLOG_REQUESTS || bytes >= BACKLOG_BYTES) && this.scheduler.lep < this.schedule.history.gep;
  }

  suspects(peer: string): boolean {
    return this.#detector.suspects(peer, this.#awakeNow);
  }

  /** The link to `peer` can carry messages again. */
  connected(peer: string): void {
    this.consensus.reconnected(peer);
    this.#heartbeats.hurry();
    this.host.wake();
  }

  /** The link from `peer` broke. */
  disconnected(peer: string): void {
    this.#readClock();
    this.#detector.disconnected(peer, this.#awakeNow);
    this.host.wake();
  }

  receive(from: string, messages: readonly PeerMessage[]): void {
    this.#readClock();
    for (const message of messages) {
      if (message.type === "heartbeat") this.#checkLineage(from, message);
      if (this.#ended || this.#foreign.has(from)) continue;
      this.#detector.heard(from, this.#awakeNow);
      this.#sender.heard(from, message);
      this.#receive(from, message);
    }
    this.host.wake();
  }

  /** Faults and crashes are the host's to handle. */
  executorReported(reports: readonly Report[]): void {
    if (this.#ended) return;
    this.#readClock();
    for (const report of reports) {
      if (report.type === "executed") {
        const entry = this.scheduler.executed(report.version, report.position, report.reply, report.writes);
        if (entry === undefined) continue;
        this.calls.executed(entry, report.runMicros, this.#now);
        this.#keepLog(entry, report.log);
      } else if (report.type === "rerun") {
        this.calls.reran(report.serial, report.how);
        this.host.observe(report);
      } else if (report.type === "usedNetwork" || report.type === "unrepeatable") {
        this.host.observe(report);
      } else if (report.type === "restarted") {
        this.#release();
        this.feed.restarted(report.position);
        this.host.observe(report);
      } else if (report.type === "committed") {
        this.#release();
        this.scheduler.collect(report.position);
      } else if (report.type === "paused") {
        this.feed.pausedAt = report.position;
      } else if (report.type === "digest") {
        this.divergence.stateDigest(this.settings.self.id, report.position, report.digest);
      } else if (report.type === "recalled") {
        this.feed.recalled(report);
      }
    }
    this.host.wake();
  }

  /** Does whatever is due. Returns how many milliseconds may pass before the next step, if nothing else happens. */
  step(): number {
    const now = this.#readClock();
    if (!this.#ended) this.#work(now);
    this.outbox.flush(now);
    const busy = this.calls.size + this.reads.size + this.schedule.history.unstable.length > 0;
    const untilDueMs = Math.max(1, Math.ceil(Math.min(this.#heartbeats.nextAt(), this.#sender.dueAt) - now));
    return this.#ended ? IDLE_STEP_MS : Math.min(busy ? BUSY_STEP_MS : IDLE_STEP_MS, untilDueMs);
  }

  /** Ends this run at once. Calls that are still open are answered UNAVAILABLE. */
  stop(): void {
    this.#ended = true;
    this.outbox.close();
    this.calls.stop();
    this.reads.stop();
    this.tickets.stop();
  }

  /** Gives up the coordinator's role for good, if the others can do without this replica. */
  retire(): boolean {
    const heirs = this.consensus.peers.allLive().filter(({ status }) => status.fit).length;
    if (heirs === 0 || heirs + 1 < this.roster.majority) return false;
    this.consensus.retire();
    this.host.wake();
    return true;
  }

  send(to: string, message: PeerMessage): void {
    this.#sender.send(to, message);
  }

  broadcast(message: PeerMessage): void {
    for (const { id } of this.schedule.members) if (this.consensus.peers.live(id)) this.send(id, message);
  }

  halt(halt: Halt): void {
    if (this.#ended) return;
    this.#ended = true;
    this.outbox.whenDurable(() => {
      this.stop();
      this.host.observe({ type: "halted", halt });
    });
    this.host.wake();
  }

  #readClock(): number {
    this.#now = this.host.now();
    this.#awakeNow = this.#awake.read(this.#now);
    return this.#now;
  }

  /** What follows from the last decision comes first, so that it does not wait for the sync of the next proposal. */
  #work(now: number): void {
    this.#release();
    this.pace.step(now, this.#awakeNow);
    this.divergence.step(now);
    this.reads.step(now);
    this.tickets.step(now);
    this.barrier.step(now);
    this.feed.step(now);
    this.calls.step(now);
    this.membership.step(this.ready, now);
    if (this.consensus.doubted && !this.session.waiting) {
      this.session.submit({ priority: ADMIN_PRIORITY, seal: () => ({ type: "nothing" }) });
    }
    if (this.#ended) return;
    this.consensus.poll(now);
    this.#sender.step(now);
    if (this.#heartbeats.step(now)) this.divergence.share();
    this.#compactor.step(this.scheduler.committed);

    const view = [this.ready, this.consensus.coordinator, this.schedule.members];
    if (view.every((part, index) => part === this.#view[index])) return;
    this.#view = view;
    this.host.observe({ type: "viewChanged" });
  }

  #receive(from: string, message: PeerMessage): void {
    switch (message.type) {
      case "heartbeat":
        if (message.sequence !== undefined)
          this.#detector.heartbeat(from, { sequence: message.sequence }, this.#awakeNow);
        this.consensus.receiveStatus(from, message.status, message.echo);
        break;
      case "consensus":
        this.consensus.receive(from, message.message);
        break;
      case "wantReplies": {
        this.#release();
        const replies = this.#recent.answer(from, message.positions, this.#now);
        if (replies.length > 0) this.send(from, { type: "replies", replies });
        break;
      }
      case "replies":
        this.calls.peerReplied(from, message.replies);
        break;
      case "probe":
        if (this.consensus.voting) this.send(from, { ...message, type: "probed", logged: this.consensus.logged });
        break;
      case "probed":
        if (message.session === this.session.id) this.barrier.probed(from, message.number, message.logged);
        break;
      case "replyDigests":
        this.divergence.peerReplies(from, message.first, message.checksums);
        break;
      case "stateDigest":
        this.divergence.stateDigest(from, message.position, message.digest);
        break;
      case "extension":
        if (message.channel === PACE_CHANNEL) this.pace.received(from, message.data, this.#now);
        break;
    }
  }

  #checkLineage(from: string, { lineage }: Heartbeat): void {
    const own = this.schedule.lineage;
    // The log is no use to a replica that lacks the state from which the group started.
    if (own === "" && lineage !== "" && !lineage.startsWith(`${this.settings.genesis}/`))
      this.halt({ reason: "behind" });
    if (lineage === "" || own === "" || lineage === own) this.#foreign.delete(from);
    else if (!this.#foreign.has(from)) {
      this.#foreign.add(from);
      this.host.observe({ type: "foreignPeer", peer: from });
    }
  }

  #replay(log: Log, decided: number): void {
    while (this.schedule.instance < decided) {
      const decisions = log.read(this.schedule.instance + 1, decided);
      assert(decisions.length > 0, "the log holds every decision after its checkpoint");
      for (const decision of decisions) {
        this.scheduler.follow(this.schedule.apply(decision));
        this.#compactor.decided(decision);
      }
    }
  }

  #decide(decision: Decision, instance: number): void {
    const applied = this.schedule.apply(decision);
    this.host.observe({ type: "decided", instance, decision, applied });
    this.#order.decided(this.#now);
    this.#gep.decided(applied);
    this.#compactor.decided(decision);

    const undone = this.scheduler.follow(applied);
    // One that is removed was not overtaken.
    const removed = undone.length === 0 ? undefined : new Set(applied.removed.map(({ entry }) => entry));
    for (const entry of undone) if (!removed?.has(entry)) this.calls.undone(entry);
    if (undone.length > 0) this.host.observe({ type: "undone", entries: undone });
    this.calls.decided(applied, this.#now);
    this.membership.decided(applied);
    this.divergence.decided(applied);

    const wasOpen = this.session.open;
    this.session.acknowledge(this.#now, applied.fenced !== undefined);
    if (applied.fenced !== undefined) this.calls.fenced(new Set(applied.fenced));
    if (!wasOpen && this.session.open && !this.consensus.trusted) this.consensus.trust();
    this.host.wake();
  }

  /** A session is one run of one replica, so no other replica and no replay writes these lines. */
  #keepLog(entry: Entry, log: readonly string[] | undefined): void {
    if (log !== undefined) this.#logs ??= new WeakMap();
    if (entry.session === this.session.id) this.#logs?.set(entry, log);
  }

  #release(): void {
    const replies = this.scheduler.release();
    if (replies.length === 0) return;
    for (const released of replies) {
      this.divergence.released(released);
      this.tickets.released(released);
      const log = this.#logs?.get(released.entry);
      if (log !== undefined) this.outbox.whenDurable(() => this.host.observe({ type: "logged", released, log }));
      if (released.standing !== "waived") this.#recent.add(released.position, released.reply);
      if (!this.#ended) this.calls.released(released);
    }
    this.outbox.whenDurable(() => this.host.observe({ type: "released", replies }));
  }

  #surroundings(log: Log): Surroundings<Decision> {
    return {
      self: this.settings.self.id,
      roster: () => this.schedule.roster,
      suspects: (peer) => this.suspects(peer),
      elect: (candidates) => this.#detector.elect?.(candidates, this.#awakeNow),
      oldest: () => log.oldest,
      congested: () => this.#congested,
      outpaced: () => this.pace.outpaced,
      concernsOnlySelf: (decision) => this.schedule.protocol2 && this.#sender.endsOwnLoneCall(decision),
    };
  }

  #outputs(log: Log): Outputs<Estimate, Decision> {
    return {
      store: (record) => this.outbox.store(record),
      send: (to, message) => this.send(to, { type: "consensus", message }),
      sendLogged: (to, first, last, wrap) =>
        this.outbox.whenDurable(() => this.host.send(to, { type: "consensus", message: wrap(log.read(first, last)) })),
      decide: (decision, instance) => this.#decide(decision, instance),
      halt: (reason) => this.halt({ reason }),
    };
  }
}
