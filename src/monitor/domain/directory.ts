type EntityState = "correct" | "failed" | "unknown";

/** One registration of a process. Its state moves once, from correct. */
export interface ProcessRecord {
  /** Never used twice on a host. */
  readonly serial: number;
  readonly name: string;
  readonly pid: number;
  readonly boundMs: number;
  readonly fenced: boolean;
  readonly state: "correct" | "failed" | "left";
}

/** A host's own word on its processes, oldest first. */
export interface ProcessTable {
  readonly version: number;
  readonly records: readonly ProcessRecord[];
}

export interface DomainEvent {
  readonly type: "join" | "leave" | "failure";
  /** A host's id, or HOST/NAME for a process. */
  readonly entity: string;
}

export interface Entity {
  readonly id: string;
  readonly host: string;
  readonly state: EntityState;
  readonly boundMs: number;
  /** Absent for a host. */
  readonly pid?: number;
  readonly fenced: boolean;
  /** The age of its latest heartbeat. Absent if none has come. */
  readonly heardMsAgo?: number;
}

/** What is known of one host and its processes. Reports each change once, and never takes a verdict back. */
export class Directory {
  /** Numbers the host's latest unbroken lease. */
  #session = 0;
  #hostState: "unseen" | ProcessRecord["state"] = "unseen";
  #heardAt: number | undefined;
  #version = 0;
  #records = new Map<number, ProcessRecord>();
  readonly #beatAt = new Map<number, number>();

  constructor(
    private readonly host: string,
    private readonly emit: (event: DomainEvent) => void,
  ) {}

  get tableVersion(): number {
    return this.#version;
  }

  /** No lease of the host with this number or a lower one is still held. */
  get endedSession(): number {
    return this.#hostState === "correct" ? this.#session - 1 : this.#session;
  }

  get liveSession(): number | undefined {
    return this.#hostState === "correct" ? this.#session : undefined;
  }

  /** The host says which lease it holds, if any, and which processes it has just found running. */
  heard(session: number | undefined, beats: readonly number[], now: number): void {
    this.#heardAt = now;
    for (const serial of beats) if (this.#records.has(serial)) this.#beatAt.set(serial, now);
    if (session === this.#session) return;
    this.endSession("failed");
    if (session === undefined) return;
    this.#session = session;
    this.#hostState = "correct";
    this.emit({ type: "join", entity: this.host });
  }

  endSession(state: "failed" | "left"): void {
    if (this.#hostState !== "correct") return;
    this.#hostState = state;
    this.emit({ type: state === "failed" ? "failure" : "leave", entity: this.host });
  }

  /** The host's lease ran out, so its watchdog has killed the fenced processes. The others may well run on. */
  lapsed(): void {
    this.endSession("failed");
    for (const record of this.#records.values()) if (record.fenced) this.#end(record, "failed");
  }

  update({ version, records }: ProcessTable): void {
    if (version === this.#version) return;
    const isFirst = this.#version === 0;
    this.#version = version;
    const listed = new Set(records.map((record) => record.serial));
    for (const known of this.#records.values()) {
      if (listed.has(known.serial)) continue;
      // How it ended is forgotten, and only a leave is sure not to be a false verdict.
      this.#end(known, "left");
      this.#records.delete(known.serial);
      this.#beatAt.delete(known.serial);
    }
    for (const record of records) {
      if (!this.#records.has(record.serial)) {
        // What ended before this agent started is history, and must not set off a second takeover.
        const isHistory = isFirst && record.state !== "correct";
        this.#records.set(record.serial, isHistory ? record : { ...record, state: "correct" });
        if (!isHistory) this.emit({ type: "join", entity: this.#idOf(record) });
      }
      if (record.state !== "correct") this.#end(this.#records.get(record.serial) ?? record, record.state);
      if (record.state === "left") this.#records.set(record.serial, record);
    }
  }

  entities(hostBoundMs: number, isSilent: boolean, now: number): Entity[] {
    const { host } = this;
    const age = (time: number | undefined) => (time === undefined ? {} : { heardMsAgo: Math.round(now - time) });
    const shown = (state: "unseen" | "correct" | "failed"): EntityState =>
      state === "unseen" || (state === "correct" && isSilent) ? "unknown" : state;
    const entities: Entity[] = [];
    if (this.#hostState !== "left") {
      const state = shown(this.#hostState);
      entities.push({ id: host, host, state, boundMs: hostBoundMs, fenced: true, ...age(this.#heardAt) });
    }
    const latestByName = new Map([...this.#records.values()].map((record) => [record.name, record]));
    for (const record of latestByName.values()) {
      const { serial, state, boundMs, pid, fenced } = record;
      if (state === "left") continue;
      const id = this.#idOf(record);
      entities.push({ id, host, state: shown(state), boundMs, pid, fenced, ...age(this.#beatAt.get(serial)) });
    }
    return entities;
  }

  #end(record: ProcessRecord, state: "failed" | "left"): void {
    if (record.state !== "correct") return;
    this.#records.set(record.serial, { ...record, state });
    this.emit({ type: state === "failed" ? "failure" : "leave", entity: this.#idOf(record) });
  }

  #idOf(record: ProcessRecord): string {
    return `${this.host}/${record.name}`;
  }
}
