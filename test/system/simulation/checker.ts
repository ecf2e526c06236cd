import { decode } from "../../../src/base/codec.js";
import { PROTOCOL_2 } from "../../../src/scheduling/decision.js";
import { resultOf } from "../../../src/scheduling/results.js";
import { firstCheckpoint, Schedule } from "../../../src/scheduling/schedule.js";
import { callCodec, replyCodec } from "../../../src/wire/call.js";
import { loggedIn } from "./disk.js";
import { decodeState, decodeWork, Kind } from "./machine.js";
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
  /** Every replica has lost a result that none can repeat. From then on the model does not say what is right. */
  waived = false;
  /** All the members that had run had the new release, at some time. */
  #upgraded = false;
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
    Object.assign(this.#watch.get(replica), { reports: new Map(), results: [], differs: false });
    // It may have crashed between storing a decision and acting on it.
    for (let instance = this.decisions.length; instance <= replica.driver.consensus.decided; instance++) {
      this.#chosen(replica, instance, replica.log.read(instance, instance)[0]);
    }
  }

  executorStarted(replica) {
    this.#watch.set(replica, { ...this.#watch.get(replica), runs: new Map(), urgentReads: [] });
  }

  unusableState(replica) {
    demand(false, "durability", () => `${replica.id} dropped a part of its log that its state had not reached`);
  }

  /** Nothing that a replica says may rest on what a power cut could take from it. */
  sending(replica, message) {
    const said = message.type === "heartbeat" ? message.status : message.message;
    if (said === undefined) return;
    if (!this.#upgraded) {
      const { estimate, value } = said.body ?? {};
      const fences = estimate?.first?.submissions.some(({ type }) => type === "fence");
      const novel = fences || estimate?.second?.results || value?.second.results;
      demand(!novel, "compatibility", () => `${replica.id} spoke protocol 2 before all members had it`);
    }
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
    // Reports that may differ oblige it to nothing.
    const reports = this.world.hasFlaws ? new Map() : this.#watch.get(replica).reports;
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
    else if (event.type === "rerun" || event.type === "restarted") this.world.mark(event.type);
    else if (event.type === "differs") this.#differs(replica, event.mismatch);
    else if (event.type === "waived") this.#waived(replica, event.mismatch);
    else if (event.type === "disagreement" && this.world.hasFlaws) this.world.mark("disagreement");
    else if (event.type === "halted") {
      const { reason } = event.halt;
      const differs = reason === "diverged" && this.#watch.get(replica).differs;
      const expected = reason === "behind" || differs || (reason === "forgot" && replica.tampered);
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

  reported(replica, report, flaw) {
    if (report.type === "committed") {
      demand(report.position <= this.gep, "uniform agreement", () => `${replica.id} committed unstable work`);
      const right = this.waived || replica.state.current.hash === this.model.positions[report.position].state.hash;
      demand(right, "agreed results", () => `${replica.id} committed a state that is not the group's`);
    } else if (report.type === "executed") {
      const result = { id: replica.id, reply: report.reply, writes: report.writes, flaw };
      this.#watch.get(replica).results[report.position] = result;
      if (report.position <= this.gep) return;
      this.#finished[report.position] ??= [];
      this.#finished[report.position].push(result);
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
    if (this.waived) return true;
    const { run } = this.model.positions[position];
    if (run === undefined) return outcome.messages.length === 0;
    return (
      outcome.messages.length === 1 &&
      ranAt === run.position &&
      decodeState(outcome.messages[0]).hash === run.shown.hash
    );
  }

  #isRightResult(position, { reply, writes }) {
    const { run } = this.model.positions[position];
    const written = run?.position === position ? run.state.hash : 0;
    return this.waived || (writes === written && this.isRight(position, decode(replyCodec, reply)));
  }

  #differs(replica, { position }) {
    const watch = Object.assign(this.#watch.get(replica), { differs: true });
    const result = watch.results[position];
    this.world.mark("a replica differs");
    replica.driver.outbox.whenDurable(() => {
      const wrong = this.waived || position > this.gep || !this.#isRightResult(position, result);
      demand(wrong, "agreed results", () => `${replica.id} doubts its right result at position ${position}`);
    });
  }

  #waived(replica, { position }) {
    const { voters } = replica.driver.schedule.roster;
    const holder = voters.find(({ id }) => this.world.byId.get(id).state.durable.position >= position);
    const lost = this.waived || holder === undefined;
    demand(lost, "agreed results", () => `${replica.id} gave up position ${position}, which ${holder.id} has`);
    this.waived = true;
    this.world.mark("a result was waived");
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
    const { stable, removed, results, fenced } = this.#schedule.apply(decision);
    const { members, history } = this.#schedule;
    const { gep } = history;
    const unstable = history.unstable.map(copyOf);
    const voters = this.members.filter((member) => member.voter).length;
    const before = this.unstable;
    this.decisions.push(nameOf(decision));
    this.world.trace(() => `instance ${this.decisions.length - 1}: GEP ${gep}, ${unstable.map((e) => e.serial)}`);
    const owed = this.#owedGep.get(nameOf(decision));
    demand(gep >= owed, "non-triviality", () => `GEP ${gep} leaves out reports up to ${owed}`);

    for (const [index, entry] of stable.entries()) {
      demand(entry.serial === before[index]?.serial, "total order", () => `request ${entry.serial} jumped the queue`);
      const position = this.gep + 1;
      const finished = this.#finished[position] ?? [];
      const agreed = finished.find(({ reply, writes }) => resultOf(reply, writes) === results?.[index]);
      const once = this.model.append(entry, agreed?.flaw ?? 0);
      demand(once, "exactly once", () => `request ${entry.serial} repeats an earlier one`);
      const right = finished.filter((result) => this.#isRightResult(position, result));
      const finishers = new Set(right.map(({ id }) => id)).size;
      // These are the replicas on which a later request waits for nothing less urgent.
      const enough = finishers > Math.floor((voters - 1) / 2);
      const property = this.world.hasFlaws ? "agreed results" : "priority order";
      demand(enough, property, () => `position ${position} is stable, but only ${finishers} finished it so`);
    }
    this.#compare(before.slice(stable.length), unstable, removed, decision.first.rules);
    for (const { entry, reason } of removed) {
      this.world.mark(`removed: ${reason}`);
      if (reason !== "disputed" || this.waived) continue;
      const { kind } = decodeWork(decode(callCodec, entry.request.body).messages[0]);
      demand(kind >= Kind.differsOnOne, "agreed results", () => `request ${entry.serial} was disputed without cause`);
    }
    const obeyed = !decision.second.disputed || removed.some(({ reason }) => reason === "disputed");
    demand(obeyed, "agreed results", () => "a disputed request stays in History");
    if (fenced) this.world.mark("fence");
    const voterIds = (list) => String(list.flatMap(({ id, voter }) => (voter ? [id] : [])));
    if (voters > 0 && voterIds(members) !== voterIds(this.members)) this.votersChangedAt = this.decisions.length - 1;
    const releases = members.flatMap(({ release }) => release ?? []);
    this.#upgraded ||= releases.length > 0 && releases.every(({ methods }) => methods.includes(PROTOCOL_2));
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
