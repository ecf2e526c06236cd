const EMPTY_LOG = { round: 0, trusted: false, checkpoint: undefined, rows: [], first: 1 };
export const EMPTY_STATE = { position: 0, count: 0, hash: 0, forgotten: 0, chunks: [] };

/** A value with a past: each change is visible at once, and a power cut goes back to some version since the last sync. */
export class Journal {
  constructor(value) {
    this.reset(value);
  }

  reset(value) {
    this.versions = [value];
    this.current = value;
  }

  get durable() {
    return this.versions[0];
  }

  change(value) {
    this.current = value;
    this.versions.push(value);
  }

  /** Starts a sync. Returns what ends it. */
  beginSync() {
    const { current } = this;
    return () => this.versions.splice(0, Math.max(0, this.versions.indexOf(current)));
  }

  cutPower(random) {
    this.reset(random.chance(0.6) ? this.durable : random.pick(this.versions));
  }
}

export function loggedIn({ rows, first }) {
  return first + rows.length - 1;
}

/** The Log interface over immutable values. */
export class SimulatedLog {
  journal = new Journal(EMPTY_LOG);

  /** `io.sync(done)` takes its time; `io.point(name)` is a place where the replica may crash. */
  constructor(retained, io) {
    this.retained = retained;
    this.io = io;
  }

  get oldest() {
    return this.journal.current.first;
  }

  load() {
    const log = this.journal.current;
    const { round, trusted, checkpoint } = log;
    const last = log.rows.at(-1);
    const open = last?.type === "accepted" && last.instance > (checkpoint?.instance ?? 0);
    const accepted = open ? { round: last.round, value: last.value } : undefined;
    return { round, trusted, checkpoint, decided: loggedIn(log) - (open ? 1 : 0), accepted };
  }

  write(records) {
    if (!this.io.point("before a log write")) return;
    const log = { ...this.journal.current };
    log.rows = log.rows.slice();
    for (const record of records) {
      if (record.type === "round") log.round = record.round;
      else if (record.type === "trusted") log.trusted = record.trusted;
      else log.rows[record.instance - log.first] = record;
    }
    this.journal.change(log);
    this.io.point("after a log write");
  }

  sync(done) {
    const synced = this.journal.beginSync();
    this.io.sync(() => {
      synced();
      if (this.io.point("after a log sync")) done();
    });
  }

  read(first, last) {
    const log = this.journal.current;
    if (first < log.first) return [];
    return log.rows.slice(first - log.first, Math.min(last, first + 15) - log.first + 1).map((row) => row.value);
  }

  compact(checkpoint, neededFrom) {
    if (!this.io.point("before a compaction")) return;
    const log = this.journal.current;
    const first = Math.max(log.first, Math.min(checkpoint.instance + 1 - this.retained, neededFrom));
    this.journal.change({ ...log, checkpoint, first, rows: log.rows.slice(first - log.first) });
  }

  install(checkpoint, round) {
    const log = this.journal.current;
    const first = checkpoint.instance + 1;
    this.journal.reset({ ...log, round: Math.max(round, log.round), checkpoint, first, rows: [] });
  }

  wipe() {
    this.journal.reset(EMPTY_LOG);
  }
}
