/** Chen, Toueg and Aguilera's measures of a detector, over a time in which the sender was in fact running. */
export interface Quality {
  /** The mean time to suspect a sender that crashes just after a heartbeat. */
  readonly detectionMs: number;
  readonly mistakes: number;
  /** The mean time from one mistake to the next. Absent until there is a mistake. */
  readonly recurrenceMs?: number;
  /** The mean length of a mistake. Absent until there is one. */
  readonly mistakeMs?: number;
  /** The chance that a query at a random time is answered correctly. */
  readonly accuracy: number;
}

/** A suspicion counts as a mistake once a heartbeat from the same run of the sender disproves it. */
export class QualityMeter {
  #latest: { readonly at: number; readonly suspectAt: number } | undefined;
  #heartbeats = 0;
  #detectionMs = 0;
  #observedMs = 0;
  #mistakes = 0;
  #wrongMs = 0;

  /** `sentAt` is known only in a trace. Without it, detection time leaves out the one-way delay. */
  record(now: number, suspectAt: number, sentAt = now): void {
    const latest = this.#latest;
    if (latest) {
      this.#observedMs += now - latest.at;
      if (now > latest.suspectAt) {
        // A heartbeat that was stale when it came did not end the mistake before it.
        if (latest.suspectAt >= latest.at || this.#mistakes === 0) this.#mistakes++;
        this.#wrongMs += now - Math.max(latest.suspectAt, latest.at);
      }
    }
    this.#latest = { at: now, suspectAt };
    this.#heartbeats++;
    this.#detectionMs += Math.max(now, suspectAt) - sentAt;
  }

  /** The sender restarted, so the silence before its next heartbeat was no mistake. */
  interrupt(): void {
    this.#latest = undefined;
  }

  get quality(): Quality {
    const mistakes = this.#mistakes;
    return {
      detectionMs: this.#detectionMs / Math.max(1, this.#heartbeats),
      mistakes,
      ...(mistakes > 0 && { recurrenceMs: this.#observedMs / mistakes, mistakeMs: this.#wrongMs / mistakes }),
      accuracy: 1 - this.#wrongMs / Math.max(1, this.#observedMs),
    };
  }
}
