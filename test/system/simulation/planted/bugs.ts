/**
 * Bugs to plant, one at a time, in a copy of the source. The simulator must catch each, unless it names a `test`,
 * which must then fail. Those are too rare for the seeds, or are the thesis's algorithms as printed.
 */
export const BUGS = [
  {
    name: "vote before sync",
    file: "driver/driver.ts",
    right: `send: (to, message) => this.send(to, { type: "consensus", message }),`,
    wrong: `send: (to, message) => (message.body.type === "vote" ? this.host : this).send(to, { type: "consensus", message }),`,
  },
  {
    name: "round not stored",
    file: "agreement/consensus.ts",
    right: `this.#out.store({ type: "round", round });`,
    wrong: "",
  },
  {
    name: "reply before GEP",
    file: "scheduling/scheduler.ts",
    right: "this.#held.splice(0, this.#verified - this.#released)",
    wrong: "this.#held.splice(0)",
  },
  {
    name: "GEP from the largest report",
    file: "scheduling/gep-agreement.ts",
    right: "[roster.tolerated]",
    wrong: "[0]",
  },
  {
    name: "GEP from the smallest report",
    file: "scheduling/gep-agreement.ts",
    right: "[roster.tolerated]",
    wrong: ".at(-1)",
  },
  {
    name: "an unclipped report",
    file: "scheduling/schedule.ts",
    right: "this.#clipper.clip(instance, ep)",
    wrong: "ep",
  },
  {
    name: "a missed rollback",
    file: "execution/executor/executor.ts",
    right: "if (this.#runs > first.runsBefore) this.machine.undo",
    wrong: "if (this.#runs > first.runsBefore + 1) this.machine.undo",
  },
  {
    name: "a needless rollback",
    file: "execution/executor/executor.ts",
    right: "if (this.#running && this.#readerOutranks(this.#running.job))",
    wrong: "if (this.#running && this.#reader && this.#lep >= this.#stable && this.#started.length > 1)",
  },
  {
    name: "a result from before a rollback is kept",
    file: "scheduling/scheduler.ts",
    right: "this.#clipper.clip(version, position) < position",
    wrong: "position !== this.lep + 1",
  },
  {
    name: "a new coordinator ignores a locked value",
    file: "agreement/coordinator.ts",
    right: "if (locked !== undefined) return locked.value;",
    wrong: "",
  },
  {
    name: "a new coordinator does not ask a majority",
    file: "agreement/coordinator.ts",
    right: "return roster.isMajority((voter) => this.knows(voter, decided));",
    wrong: "return true;",
  },
  {
    name: "an offer is taken for its coordinator's vote",
    file: "agreement/consensus.ts",
    right: ` && body.type === "newEstimate") this.#decide(value)`,
    wrong: ") this.#decide(value)",
    test: "an offer that its coordinator loses",
  },
  {
    name: "the executor hears of stability before the disk has it",
    file: "driver/executor-feed.ts",
    right: " && this.#stableSent <= this.#durableGep",
    wrong: "",
  },
  {
    name: "two votes are taken for a majority",
    file: "agreement/consensus.ts",
    right: "ack && roster.majority <= 2",
    wrong: "ack",
  },
  {
    name: "a value from an old round is taken for the decision",
    file: "agreement/consensus.ts",
    right: " && round <= this.#accepted.round",
    wrong: "",
  },
  {
    name: "a wiped replica votes",
    file: "agreement/memory.ts",
    right: "return this.trusted && this.#checked;",
    wrong: "return this.#checked;",
  },
  {
    name: "a submission that is sent again is decided again",
    file: "scheduling/schedule.ts",
    right: "if (decided < 0 || decided >= batch.submissions.length) return undefined;",
    wrong: "if (decided < 0 || decided >= batch.submissions.length) return undefined; if (decided > 0) return batch;",
  },
  {
    name: "last come, first served",
    file: "scheduling/history.ts",
    right: "rank < entry.request.rank",
    wrong: "rank <= entry.request.rank",
  },
  {
    name: "no deadline",
    file: "scheduling/history.ts",
    right: "return entry.admittedAt + entry.request.timeoutMs;",
    wrong: "return Infinity;",
  },
  {
    name: "speculation before a fresh decision",
    file: "driver/executor-feed.ts",
    right: "this.context.session.open && ",
    wrong: "",
  },
  {
    name: "unstable work is committed",
    file: "execution/executor/executor.ts",
    right: "if (this.#lep <= this.#stable) this.#settle();",
    wrong: "if (this.#lep <= this.#stable || wantsCommit) this.#settle();",
  },
  {
    name: "a forgotten request runs again",
    file: "execution/executor/executor.ts",
    right: "call.floor === undefined || call.floor >= this.#table.forgotten",
    wrong: "true",
  },
  {
    name: "the reply table is not rolled back",
    file: "execution/executor/executor.ts",
    right: "this.#table.rollBack(first.tableBefore);",
    wrong: "",
  },
  {
    name: "a read does not ask a majority",
    file: "driver/read-barrier.ts",
    right: "schedule.roster.isMajority(({ id }) => probe.logged.has(id))",
    wrong: "probe.logged.size > 0",
  },
  {
    name: "the log is compacted before the state is synced",
    file: "driver/compactor.ts",
    right: "host.syncState(() =>",
    wrong: "((done) => done())(() =>",
  },
  {
    name: "GEP covers results that differ",
    file: "scheduling/results.ts",
    right: "resultAt(witness, position) === usual",
    wrong: "resultAt(witness, position) >= 0",
  },
  {
    name: "writes are no part of a result",
    file: "scheduling/results.ts",
    right: " + (writes >>> 6)",
    wrong: "",
  },
  {
    name: "a reply that is not the agreed one is released",
    file: "scheduling/scheduler.ts",
    right: "if (own !== agreed && this.#verified >= this.waivedThrough) return;",
    wrong: "",
  },
  {
    name: "a result that is not the agreed one is committed",
    file: "execution/executor/executor.ts",
    right: "if (this.#differs()) return;",
    wrong: "",
  },
  {
    name: "a disputed request stays until its deadline",
    file: "scheduling/schedule.ts",
    right: "if (disputed) this.history.dispute();",
    wrong: "",
  },
  {
    name: "a result is waived without asking the others",
    test: "is not given up while the third may have it",
    file: "driver/divergence.ts",
    right: "peer?.differs === true &&",
    wrong: "peer === undefined ||",
  },
  {
    name: "verdicts start before all members know them",
    file: "scheduling/membership.ts",
    right: "commonRelease(members).methods.includes(PROTOCOL_2)",
    wrong: "members.some(({ release }) => release?.methods.includes(PROTOCOL_2))",
  },
  {
    name: "a fetch asks an executor that is still replaying",
    test: "is found just after the executor has started again",
    file: "driver/tickets.ts",
    right: "scheduler.verified < found.gep",
    wrong: "scheduler.released < found.gep",
  },
  {
    name: "a fetch knows nothing of repeats",
    test: "of a repeat is forgotten",
    file: "driver/tickets.ts",
    right: " || (forgotten > 0 && mayHaveRepeated)",
    wrong: "",
  },
  {
    name: "a fetch does not wait for its fence",
    file: "driver/tickets.ts",
    right: "else if (fenced)",
    wrong: "else if (true)",
  },
  {
    name: "a fenced submission is sent again",
    file: "driver/driver.ts",
    right: "this.calls.fenced(new Set(applied.fenced));",
    wrong: ";",
  },
  {
    name: "a call that has left its replica is said not to have run",
    file: "driver/calls.ts",
    right: "waiter.sequence === 0 ?",
    wrong: "waiter.decidedAt === undefined ?",
  },
  {
    name: "readiness ignores a stuck executor",
    file: "driver/pace.ts",
    right: "this.#returned && !this.#troubled &&",
    wrong: "this.#returned &&",
  },
  {
    name: "readiness ignores an absence",
    file: "driver/pace.ts",
    right: "this.#returned = false;",
    wrong: "",
  },
  {
    name: "unstable work counts as lag",
    file: "driver/pace.ts",
    right: "this.#mark = reached ? { gep, at: now } : mark;",
    wrong: "this.#mark = reached ? { gep: end, at: now } : mark;",
  },
  {
    name: "a stuck coordinator keeps its role",
    file: "agreement/consensus.ts",
    right: " && !this.#around.outpaced?.()",
    wrong: "",
  },
  {
    name: "a coordinator gives way though all are stuck",
    file: "driver/pace.ts",
    right: "if (!this.#troubled) return false;",
    wrong: "return this.#troubled;",
  },
  {
    name: "Algorithm 1, line 42, as printed",
    test: "Algorithm 1 line 42",
    file: "agreement/coordinator.ts",
    right: "votes.size >= roster.majority",
    wrong: "votes.size >= Math.ceil((roster.voters.length - 1) / 2)",
  },
  {
    name: "Algorithm 1, line 31, as printed",
    test: "Algorithm 1 line 31",
    file: "agreement/coordinator.ts",
    right: "if (!this.established(roster, decided)) return undefined;",
    wrong: "if (!this.established(roster, decided) && !this.agreement.early(this.#estimates, now)) return undefined;",
  },
  {
    name: "Algorithm 7, line 15, as printed",
    test: "Algorithm 7 line 15",
    file: "execution/executor/executor.ts",
    right: "this.#rollBackTo(command.from - 1);",
    wrong: "if (this.#running) this.#rollBackTo(command.from - 1);",
  },
  {
    name: "Algorithm 7, lines 11 to 18, as printed",
    test: "Algorithm 7 lines 11 to 18",
    file: "execution/executor/executor.ts",
    right: "this.#rollBackTo(command.from - 1);",
    wrong: "if (this.#lep === this.#stable || command.from <= this.#lep) this.#rollBackTo(command.from - 1);",
  },
  {
    name: "Algorithm 7, line 23, as printed",
    test: "Algorithm 7 line 23",
    file: "execution/executor/executor.ts",
    right: "this.#version = command.version;",
    wrong:
      "this.#version = command.version; this.#jobs.splice(this.#started.length, 0, ...this.#jobs.splice(-command.serials.length));",
  },
  {
    name: "Algorithm 7, line 6, as printed",
    test: "Algorithm 7 line 6",
    file: "scheduling/scheduler.ts",
    right: "this.#clipper.settled(committed);",
    wrong: "this.history.gep -= count; this.lep -= count; this.#released -= count; this.#committed -= count;",
  },
];

/** Returns an edit that plants the bug in the one file that it names. */
export function planting({ name, file, right, wrong }) {
  return (path, source) => {
    if (!path.replaceAll("\\", "/").endsWith(`/src/${file}`)) return source;
    if (source.split(right).length !== 2)
      throw new Error(`"${name}" needs exactly one place in ${file} with: ${right}`);
    return source.replace(right, () => wrong);
  };
}
