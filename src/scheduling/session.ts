import { RESEND_MS, resendMs } from "../agreement/surroundings.js";
import {
  BACKGROUND_PRIORITY,
  type Batch,
  payloadBytes,
  type Release,
  type Submission,
  WINDOW_SUBMISSIONS,
} from "./decision.js";
import type { Schedule } from "./schedule.js";

/** Something that this replica wants decided. */
export interface Parcel {
  readonly priority: number;
  /** Called when it is about to leave, with its number in the session. Undefined withdraws it. */
  seal(sequence: number, now: number): Submission | undefined;
  decided?(now: number): void;
  /** A fence has passed over it. It is back in the queue, and will be sealed again. */
  unsealed?(): void;
}

/** A decision holds at most one window of each member, and a window ends with the request that fills it. */
const WINDOW_BYTES = 1024 * 1024;

/**
 * This run's stream of submissions. They are numbered as they leave, the most urgent first, and sent until a
 * decision holds them. The first is a hello, and the decision that holds it is known to be newer than this run.
 */
export class Session {
  readonly #queues: Parcel[][] = Array.from({ length: BACKGROUND_PRIORITY + 1 }, () => []);
  #queued = 0;
  #window: { readonly parcel: Parcel; readonly submission: Submission }[] = [];
  #windowBytes = 0;
  /** The last decided sequence number; 0 until the hello is. */
  #acknowledged = 0;
  #sent = 0;
  #resendAt = 0;
  #repeats = 0;
  #greeted: number | undefined;

  constructor(
    readonly origin: string,
    readonly id: number,
    private readonly schedule: Schedule,
    private readonly hello: { readonly forgot: boolean; readonly release: Release },
  ) {}

  /** True once this run has seen a fresh decision. */
  get open(): boolean {
    return this.#acknowledged > 0;
  }

  get waiting(): boolean {
    return this.open ? this.#window.length + this.#queued > 0 : this.schedule.member(this.origin) !== undefined;
  }

  submit(parcel: Parcel): void {
    this.#queues[parcel.priority]?.push(parcel);
    this.#queued++;
  }

  /** Lets go of parcels that were withdrawn while nothing could leave. */
  discard(withdrawn: (parcel: Parcel) => boolean): void {
    this.#queued = 0;
    for (const [priority, queue] of this.#queues.entries()) {
      const kept = queue.filter((parcel) => !withdrawn(parcel));
      this.#queues[priority] = kept;
      this.#queued += kept.length;
    }
  }

  resend(): void {
    this.#resendAt = 0;
    this.#repeats = 0;
    this.#sent = this.#acknowledged;
  }

  /** What has not been sent yet, or everything undecided when the oldest of it has waited too long. */
  take(now: number): Batch | undefined {
    if (!this.open) return this.#greet(now);
    if (now >= this.#resendAt) this.#sent = this.#acknowledged;
    this.#fillWindow(now);
    const unsent = this.#window.slice(this.#sent - this.#acknowledged);
    if (unsent.length === 0) return undefined;
    if (this.#sent === this.#acknowledged) this.#resendAt = now + resendMs(this.#repeats++);
    const first = this.#sent + 1;
    this.#sent += unsent.length;
    return { origin: this.origin, session: this.id, first, submissions: unsent.map(({ submission }) => submission) };
  }

  /** Call after each decision. */
  acknowledge(now: number, fenced: boolean): void {
    if (this.schedule.member(this.origin)?.session !== this.id) return;
    const sequence = this.schedule.sequenceOf(this.origin);
    if (sequence === this.#acknowledged) return;
    const decided = this.#window.splice(0, sequence - this.#acknowledged - (fenced ? WINDOW_SUBMISSIONS : 0));
    if (fenced) this.#unseal();
    this.#acknowledged = sequence;
    this.#sent = Math.max(this.#sent, sequence);
    this.#resendAt = now + RESEND_MS;
    this.#repeats = 0;
    for (const { parcel, submission } of decided) {
      this.#windowBytes -= payloadBytes(submission);
      parcel.decided?.(now);
    }
  }

  #unseal(): void {
    for (const { parcel, submission } of this.#window.splice(0).reverse()) {
      this.#windowBytes -= payloadBytes(submission);
      this.#queues[parcel.priority]?.unshift(parcel);
      this.#queued++;
      parcel.unsealed?.();
    }
  }

  #greet(now: number): Batch | undefined {
    const previous = this.schedule.member(this.origin)?.session;
    if (previous === undefined || (previous === this.#greeted && now < this.#resendAt)) return undefined;
    this.#greeted = previous;
    this.#resendAt = now + RESEND_MS;
    return {
      origin: this.origin,
      session: this.id,
      first: 1,
      submissions: [{ type: "hello", previous, ...this.hello }],
    };
  }

  #fillWindow(now: number): void {
    for (const queue of this.#queues) {
      if (this.#queued === 0) return;
      let taken = 0;
      for (const parcel of queue) {
        if (this.#window.length >= WINDOW_SUBMISSIONS || this.#windowBytes >= WINDOW_BYTES) break;
        taken++;
        const submission = parcel.seal(this.#acknowledged + this.#window.length + 1, now);
        if (submission === undefined) continue;
        this.#window.push({ parcel, submission });
        this.#windowBytes += payloadBytes(submission);
      }
      if (taken > 0) queue.splice(0, taken);
      this.#queued -= taken;
    }
  }
}
