import { ByNumber } from "../../base/by-number.js";
import type { Circumstances } from "../../state/run.js";
import { type Call, Code, failure, type Outcome, refusal } from "../../wire/call.js";
import type { Readers } from "../executor/protocol.js";
import type { Lane, LaneEnding, LaneEvents } from "./lane.js";
import type { Read } from "./read-loop.js";

/** A method whose runs take longer than this goes to the long lane. */
const LONG_MS = 10;
const WATCH_MS = 20;
/** With no other method waiting, a cold start or a busy machine is too likely a cause to start a process for. */
const PATIENT_WATCHES = 10;
const RESTARTING = refusal(
  Code.unavailable,
  "the replica is restarting its handlers; the read had no effect",
  "not-run",
);

/** One of the two lanes, started when it is first needed. */
interface Slot {
  lane: Lane | undefined;
  readonly reads: ByNumber<Pending>;
}

interface Pending extends Read {
  readonly type: "read";
  readonly done: (result: Outcome | Error) => void;
  slot: Slot;
  long: boolean;
}

/** Keeps long reads and quick ones apart, so that neither kind waits for the other. */
export class ReadPool implements Readers {
  #quick: Slot = { lane: undefined, reads: new ByNumber() };
  #long: Slot = { lane: undefined, reads: new ByNumber() };
  /** A moving average for each method. */
  readonly #typicalMs = new Map<string, number>();
  #lastId = 0;
  #watch: NodeJS.Timeout | undefined;
  #watched: number | undefined;
  #watches = 0;
  #closed = false;

  constructor(private readonly startLane: (events: LaneEvents) => Lane) {}

  read(call: Call, circumstances: Circumstances, done: (result: Outcome | Error) => void): () => void {
    const slot = this.#slotFor(call.method);
    const read: Pending = { type: "read", id: ++this.#lastId, long: false, call, circumstances, done, slot };
    this.#place(read, slot);
    return () => this.#withdraw(read);
  }

  /** Starts the lane for quick reads before the first one comes. */
  prepare(): void {
    if (!this.#closed) this.#laneOf(this.#quick);
  }

  get isPrepared(): boolean {
    return this.#quick.lane !== undefined;
  }

  isLong(method: string): boolean {
    return this.#slotFor(method) === this.#long;
  }

  /** Reads that are still waiting get an answer that lets the caller try another replica. */
  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#watch);
    const slots = [this.#quick, this.#long];
    for (const slot of slots) for (const read of readsIn(slot)) this.#turnAway(read);
    await Promise.all(slots.map((slot) => slot.lane?.close()));
  }

  #slotFor(method: string): Slot {
    return (this.#typicalMs.get(method) ?? 0) > LONG_MS ? this.#long : this.#quick;
  }

  #place(read: Pending, slot: Slot): void {
    read.slot = slot;
    read.long = slot === this.#long;
    slot.reads.set(read.id, read);
    if (this.#closed) {
      this.#turnAway(read);
      return;
    }
    this.#laneOf(slot).send(read);
    this.#watch ??= setInterval(() => this.#watchQuickLane(), WATCH_MS).unref();
  }

  #laneOf(slot: Slot): Lane {
    slot.lane ??= this.startLane({
      answer: (id, result, elapsedMs) => this.#answer(slot, id, result, elapsedMs),
      ended: (ending) => this.#laneEnded(slot, ending),
    });
    return slot.lane;
  }

  #turnAway({ id, slot }: Pending): void {
    queueMicrotask(() => this.#answer(slot, id, RESTARTING));
  }

  #withdraw({ id, slot }: Pending): void {
    if (slot.reads.take(id) && !this.#closed) slot.lane?.send({ type: "abandon", id });
  }

  #answer(slot: Slot, id: number, result: Outcome | Error, elapsedMs?: number): void {
    const read = slot.reads.take(id);
    if (read === undefined) return;
    if (elapsedMs !== undefined) {
      // The cap keeps a run or two that were cold, or that the operating system held up, from branding a quick method.
      const sample = Math.min(elapsedMs, 2 * LONG_MS);
      this.#typicalMs.set(read.call.method, 0.75 * (this.#typicalMs.get(read.call.method) ?? 0) + 0.25 * sample);
    }
    read.done(result);
  }

  /** Finds a read that has held the quick lane for a whole period, and gets the others out from behind it. */
  #watchQuickLane(): void {
    const [quick, long] = [this.#quick, this.#long];
    if (quick.reads.size === 0) {
      clearInterval(this.#watch);
      this.#watch = undefined;
    }
    const before = this.#watched;
    this.#watched = quick.lane?.running();
    const slow = before === undefined || before !== this.#watched ? undefined : quick.reads.get(before);
    this.#watches = slow === undefined ? 0 : this.#watches + 1;
    // Alone it is in nobody's way, and it may only be cold: behind a long read it would wait for nothing.
    if (slow === undefined || (quick.reads.size === 1 && long.reads.size > 0)) return;
    const others = readsIn(quick).filter((read) => read !== slow);
    if (this.#watches < PATIENT_WATCHES && others.every(({ call }) => call.method === slow.call.method)) return;
    // The slow read may well end before a new process has loaded the service.
    if (others.length > 0 && !this.#laneOf(long).isOpen) return;
    if (!this.#typicalMs.has(slow.call.method)) this.#typicalMs.set(slow.call.method, WATCH_MS);
    if (long.reads.size > 0) {
      this.#move(slow, long);
    } else {
      // Changing roles loses no work, and costs no process even when the read is one long statement.
      [this.#quick, this.#long] = [long, quick];
    }
    for (const read of others) this.#move(read, this.#slotFor(read.call.method));
  }

  #move(read: Pending, slot: Slot): void {
    if (read.slot === slot) return;
    this.#withdraw(read);
    this.#place(read, slot);
  }

  #laneEnded(slot: Slot, ending: LaneEnding): void {
    void slot.lane?.close();
    slot.lane = undefined;
    for (const read of readsIn(slot)) {
      if (ending.how === "fault") this.#answer(slot, read.id, ending.error);
      else if (ending.how === "crashed" && read.id === ending.culprit) {
        this.#answer(slot, read.id, failure(Code.internal, ending.message));
      } else if (ending.how === "crashed" && ending.culprit === undefined) {
        // Any of them may be the cause, so the caller's retries are the bound.
        this.#answer(slot, read.id, RESTARTING);
      } else if (slot.reads.take(read.id)) this.#place(read, slot);
    }
  }
}

function readsIn(slot: Slot): Pending[] {
  const reads: Pending[] = [];
  slot.reads.each((read) => reads.push(read));
  return reads;
}
