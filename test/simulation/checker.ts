import { decode } from "../../src/base/codec.js";
import { replyCodec } from "../../src/execution/call.js";
import { firstCheckpoint, Schedule } from "../../src/scheduling/schedule.js";
import { loggedIn } from "./disk.js";
import { decodeState } from "./machine.js";
import { Model } from "./model.js";

export class Violation extends Error {
  constructor(property, detail) {
    super(`${property}: ${detail}`);
    this.property = property;
  }
}

export function demand(condition, property, detail) {
  if (!condition) throw new Violation(property, detail());
}

const nameOf = (decision) => decision.first.seed.readUIntBE(0, 6);
const urgencyOf = (entry) => (entry.promoted ? 1 : entry.request.priority);
const copyOf = (entry) => ({ serial: entry.serial, promoted: entry.promoted, request: entry.request });

/** Watches every step of every replica, and throws at the first one that breaks a property. */
export class Checker {
  /** The name of each instance's decision. */
  decisions = [undefined];
  members = [];
  votersChangedAt = -1;
  unstable = [];
  /** By position: what each replica's executor has produced there. */
  #finished = [];
  /** By serial: how often what comes before it in History has changed. */
  #disturbed = new Map();
  /** By the name of a proposal: the GEP that the coordinator's reports amounted to. */
  #owedGep = new Map();
  #watch = new Map();
  #schedule = new Schedule(firstCheckpoint([]));

  constructor(world) {
    this.world = world;
    this.model = new Model(world.tuning.executor.replyTable.replies);
  }

  get gep() {
    return this.model.positions.length - 1;
  }

  started(replica) {
    this.#watch.get(replica).reports = new Map();
    // It may have crashed between storing a decision and acting on it.
    for (let instance = this.decisions.length; instance <= replica.driver.consensus.decided; instance++) {
      this.#chosen(replica, instance, replica.log.read(instance, instance)[0]);
    }
  }

  executorStarted(replica) {
    const reports = this.#watch.get(replica)?.reports;
    this.#watch.set(replica, { reports, runs: new Map(), urgentReads: [] });
  }

  unusableState(replica) {
    demand(false, "durability", () => `${replica.id} dropped a part of its log that its state had not reached`);
  }

  /** Nothing that a replica says may rest on what a power cut could take from it. */
  sending(replica, message) {
    const said = message.type === "heartbeat" ? message.status : message.message;
    if (said === undefined) return;
    const disk = replica.log.journal.durable;
    const { body, decided, round } = said;
    const logged = body?.type === "newEstimate" ? decided + 1 : (body?.instance ?? said.logged ?? decided);
    const stored = round <= disk.round && logged <= loggedIn(disk);
    demand(stored, "durability", () => `${replica.id} spoke of round ${round}, instance ${logged} before a sync`);
    if (body?.type !== "vote" && body?.type !== "promise") return;
    demand(!replica.forgetful, "durability", () => `${replica.id} voted although it had lost its disk`);
  }

  delivering(from, to, { message }) {
    const report = message?.body.estimate?.second;
    const { consensus } = to.driver;
    if (report === undefined || message.round !== consensus.round || !consensus.peers.get(from.id)) return;
    this.#watch.get(to).reports.set(from.id, { ...report, round: message.round });
  }

  /** A coordinator draws a seed as it makes a proposal. The overlap of what f+1 have reported to it has ended by then. */
  drawn(replica, bytes) {
    if (bytes.length !== 16 || replica.driver === undefined) return bytes;
    const { consensus, schedule } = replica.driver;
    const { reports } = this.#watch.get(replica);
    const eps = schedule.roster.voters.map(({ id }) => {
      const report = reports.get(id);
      return report?.round === consensus.round && report.instance === schedule.instance ? report.ep : 0;
    });
    this.#owedGep.set(bytes.readUIntBE(0, 6), eps.sort((a, b) => b - a)[Math.floor((eps.length - 1) / 2)]);
    return bytes;
  }

  observe(replica, event) {
    if (event.type === "decided") this.#decided(replica, event);
    else if (event.type === "released") for (const released of event.replies) this.#released(replica, released);
    else if (event.type === "undone") this.world.mark("rollback");
    else if (event.type === "rerun") this.world.mark("rerun");
    else if (event.type === "halted") {
      const { reason } = event.halt;
      const expected = reason === "behind" || (reason === "forgot" && replica.tampered);
      const left =
        (reason === "removed" || reason === "notMember") && !this.members.some(({ id }) => id === replica.id);
      demand(expected || left, "uniform agreement", () => `${replica.id} halted: ${JSON.stringify(event.halt)}`);
    } else
      demand(event.type === "viewChanged", "uniform agreement", () => `${replica.id} saw ${JSON.stringify(event)}`);
  }

  commanded(replica, commands) {
    for (const { type, priority } of commands)
      if (type === "commit") this.#watch.get(replica).urgentReads.push(priority);
  }

  running(replica, { serial, priority }) {
    const { runs, urgentReads } = this.#watch.get(replica);
    const count = (runs.get(serial) ?? 0) + 1;
    runs.set(serial, count);
    const allowed = 1 + (this.#disturbed.get(serial) ?? 0) + urgentReads.filter((read) => read < priority).length;
    demand(count <= allowed, "non-triviality", () => `${replica.id} ran request ${serial} ${count} times`);
    const { session, schedule } = replica.driver;
    const wanted = session.open || replica.executor.running.position <= schedule.history.gep;
    demand(wanted, "termination", () => `${replica.id} ran unstable request ${serial} before a fresh decision`);
  }

  reported(replica, report) {
    if (report.type === "committed") {
      demand(report.position <= this.gep, "uniform agreement", () => `${replica.id} committed unstable work`);
    } else if (report.type === "executed" && report.position > this.gep) {
      this.#finished[report.position] ??= [];
      this.#finished[report.position].push({ id: replica.id, reply: report.reply });
    }
  }

  /** Once the executor has heard all there is to hear, it runs what History says and nothing less urgent. */
  afterStep(replica) {
    const running = replica.executor?.running;
    if (running === undefined || replica.woken || replica.commandsInFlight > 0) return;
    if (replica.log.journal.versions.length > 1) return;
    const { gep, unstable } = replica.driver.schedule.history;
    const { position, job } = running;
    const due = position > gep ? unstable[position - gep - 1] : this.model.positions[position];
    demand(due?.serial === job.serial, "priority order", () => `${replica.id} goes on with request ${job.serial}`);
  }

  /** Whether a reply is the one that a plain server would give at that position. */
  isRight(position, { outcome, position: ranAt }) {
    const { run } = this.model.positions[position];
    if (run === undefined) return outcome.messages.length === 0;
    return (
      outcome.messages.length === 1 &&
      ranAt === run.position &&
      decodeState(outcome.messages[0]).hash === run.state.hash
    );
  }

  #released(replica, { position, entry, reply }) {
    demand(position <= this.gep, "uniform agreement", () => `${replica.id} released position ${position} before GEP`);
    const { serial } = this.model.positions[position];
    demand(serial === entry.serial, "total order", () => `${replica.id} has request ${entry.serial} at ${position}`);
    const right = this.isRight(position, decode(replyCodec, reply));
    demand(right, "uniform agreement", () => `${replica.id} has the wrong reply at position ${position}`);
  }

  #decided(replica, { instance, decision }) {
    const { life, driver } = replica;
    // It is back in the group once the group has taken its hello.
    if (driver.schedule.member(replica.id)?.session === driver.session.id) replica.forgetful = false;
    driver.outbox.whenDurable(() => replica.life === life && this.#chosen(replica, instance, decision));
  }

  #chosen(replica, instance, decision) {
    if (instance === this.decisions.length) this.#record(decision);
    const same = this.decisions[instance] === nameOf(decision);
    demand(same, "total order", () => `${replica.id} decided another value in instance ${instance}`);
  }

  #record(decision) {
    const { stable, removed } = this.#schedule.apply(decision);
    const { members, history } = this.#schedule;
    const unstable = history.unstable.map(copyOf);
    const voters = this.members.filter((member) => member.voter).length;
    const before = this.unstable;
    this.decisions.push(nameOf(decision));
    this.world.trace(
      () => `instance ${this.decisions.length - 1}: GEP ${decision.second}, ${unstable.map((e) => e.serial)}`,
    );
    const owed = this.#owedGep.get(nameOf(decision));
    demand(decision.second >= owed, "non-triviality", () => `GEP ${decision.second} leaves out reports up to ${owed}`);

    for (const [index, entry] of stable.entries()) {
      demand(entry.serial === before[index]?.serial, "total order", () => `request ${entry.serial} jumped the queue`);
      demand(this.model.append(entry), "exactly once", () => `request ${entry.serial} repeats an earlier one`);
      const position = this.gep;
      const right = this.#finished[position]?.filter(({ reply }) => this.isRight(position, decode(replyCodec, reply)));
      const finishers = new Set(right?.map(({ id }) => id)).size;
      // These are the replicas on which a later request waits for nothing less urgent.
      const enough = finishers > Math.floor((voters - 1) / 2);
      demand(enough, "priority order", () => `position ${position} is stable, but only ${finishers} finished it`);
    }
    this.#compare(before.slice(stable.length), unstable, removed, decision.first.rules);
    for (const { reason } of removed) this.world.mark(`removed: ${reason}`);
    const voterIds = (list) => String(list.flatMap(({ id, voter }) => (voter ? [id] : [])));
    if (voters > 0 && voterIds(members) !== voterIds(this.members)) this.votersChangedAt = this.decisions.length - 1;
    this.members = members;
    this.unstable = unstable;
  }

  #compare(before, after, removed, rules) {
    const gone = new Set(removed.map(({ entry }) => entry.serial));
    for (const { serial } of before) {
      const accounted = gone.has(serial) || after.some((entry) => entry.serial === serial);
      demand(accounted, "termination", () => `request ${serial} left History without a removal`);
    }
    for (let index = rules.interrupt ? 1 : 2; index < after.length; index++) {
      const [x, y] = [after[index - 1], after[index]];
      const tie = x.promoted || y.promoted ? -1 : x.request.rank - y.request.rank || x.serial - y.serial;
      demand(
        (urgencyOf(x) - urgencyOf(y) || tie) < 0,
        "priority order",
        () => `request ${x.serial} precedes ${y.serial}`,
      );
    }
    if (after.some((entry) => entry.promoted)) this.world.mark("promotion");
    // Given that order, only a more urgent request, a promotion or a removal can change what precedes a request.
    let same = 0;
    while (same < before.length && before[same].serial === after[same]?.serial) same++;
    // A request that came, or was promoted, and went in one decision overlapped those that it outranks.
    const passing = removed.filter(
      ({ entry }) => entry.promoted || !before.some(({ serial }) => serial === entry.serial),
    );
    const outranked = (old) =>
      passing.some(
        ({ entry: { request, promoted } }) =>
          promoted || (request.priority - urgencyOf(old) || request.rank - old.request.rank) < 0,
      );
    for (const [index, old] of before.entries()) {
      if (index >= same || outranked(old)) this.#disturbed.set(old.serial, (this.#disturbed.get(old.serial) ?? 0) + 1);
    }
  }
}
