import type Database from "better-sqlite3";
import { decode, encode } from "../base/codec.js";
import { LIMITS } from "../base/limits.js";
import type { LocalReplica } from "../driver/local-replica.js";
import { mergeVisits, type Visit, type VisitBook } from "./policies/visits.js";
import { FIND_VISIT, saveVisitsCall, visitNoteCodec, visitOf } from "./visit-table.js";

const CHANNEL = "visits/1";
const SAVE_EVERY_MS = 1000;
const NOTES_PER_SAVE = 2000;

/**
 * The group's visits. A note goes straight to the peers, ahead of the call that caused it, because under overload a
 * request of ours would either wait or interrupt. It reaches the log later, for replicas that were down or cut off.
 */
export class ReplicatedVisits implements VisitBook {
  /** What this replica has heard, least recently first. */
  readonly #heard = new Map<string, Visit>();
  readonly #unsaved = new Set<string>();
  #find: Database.Statement<[string]> | undefined;
  #saving = false;

  constructor(
    private readonly replica: LocalReplica,
    private readonly idleMs: number,
  ) {
    const timer = setInterval(() => void this.#save(), SAVE_EVERY_MS).unref();
    replica.onClose(() => clearInterval(timer));
    replica.on("incarnation", () => {
      this.#find = replica.state?.db.prepare(FIND_VISIT);
    });
    replica.on("extension", (_from, channel, data) => {
      if (channel !== CHANNEL) return;
      const { id, ...visit } = decode(visitNoteCodec, data);
      this.#hear(id, visit);
    });
  }

  get(id: string): Visit | undefined {
    const saved = visitOf(this.replica.guard(() => this.#find?.get(id)));
    const heard = this.#heard.get(id);
    return heard === undefined ? saved : mergeVisits(saved, heard, this.idleMs);
  }

  note(id: string, visit: Visit): void {
    this.#hear(id, visit);
    this.#unsaved.add(id);
    this.replica.tell(CHANNEL, encode(visitNoteCodec, { id, ...visit }));
  }

  #hear(id: string, visit: Visit): void {
    const merged = mergeVisits(this.#heard.get(id), visit, this.idleMs);
    this.#heard.delete(id);
    this.#heard.set(id, merged);
    // Many at once, because finding the first key of a Map takes as long as the deletions before it.
    if (this.#heard.size > LIMITS.visits) this.#forgetWhile(() => this.#heard.size > 0.9 * LIMITS.visits);
  }

  #forgetWhile(condition: (oldest: Visit) => boolean): void {
    for (const [id, visit] of this.#heard) {
      if (!condition(visit)) return;
      this.#heard.delete(id);
      this.#unsaved.delete(id);
    }
  }

  async #save(): Promise<void> {
    const now = Date.now();
    this.#forgetWhile(({ seenAt }) => now - seenAt > this.idleMs);
    if (this.#saving) return;
    this.#saving = true;
    let more = this.#unsaved.size > 0;
    while (more) more = (await this.#saveBatch()) && this.#unsaved.size >= NOTES_PER_SAVE;
    this.#saving = false;
  }

  async #saveBatch(): Promise<boolean> {
    const batch = new Map<string, Visit>();
    for (const id of this.#unsaved) {
      if (batch.set(id, this.#heard.get(id) as Visit).size === NOTES_PER_SAVE) break;
    }
    const call = saveVisitsCall({ idleMs: this.idleMs, notes: Array.from(batch, ([id, visit]) => ({ id, ...visit })) });
    if ((await this.replica.orderInBackground(call)).position === 0) return false;
    for (const [id, visit] of batch) if (this.#heard.get(id) === visit) this.#unsaved.delete(id);
    return true;
  }
}
