import { type Decision, payloadBytes } from "../scheduling/decision.js";
import type { Checkpoint } from "../scheduling/schedule.js";
import type { Log } from "../storage/log.js";
import type { Context } from "./ports.js";

/** What a decision and a submission cost to keep and to replay, beyond their payload. */
const DECISION_BYTES = 1024;
const SUBMISSION_BYTES = 64;

/** Replaces the old part of the log by a checkpoint, once the state has durably reached that checkpoint's GEP. */
export class Compactor {
  #bytes = 0;
  #pending: Checkpoint | undefined;
  #syncing = false;

  constructor(
    private readonly context: Context,
    private readonly log: Log,
  ) {}

  decided(decision: Decision): void {
    // A snapshot needs a checkpoint to go with it, so there is one from the first decision on.
    this.#bytes += decision.first.founding ? this.context.settings.checkpointBytes : DECISION_BYTES;
    for (const { submissions } of decision.first.batches) {
      for (const s of submissions) this.#bytes += SUBMISSION_BYTES + payloadBytes(s);
    }
  }

  step(committed: number): void {
    const { host, outbox, schedule, settings } = this.context;
    // A checkpoint holds the whole queue, so a large one must have as much log to show for it.
    if (this.#pending === undefined && this.#bytes >= Math.max(settings.checkpointBytes, schedule.history.bytes)) {
      this.#pending = schedule.checkpoint();
      this.#bytes = 0;
    }
    const checkpoint = this.#pending;
    if (checkpoint === undefined || this.#syncing || committed < checkpoint.gep) return;
    this.#syncing = true;
    host.syncState(() =>
      outbox.whenDurable(() => {
        this.log.compact(checkpoint, this.#neededFrom());
        this.#pending = undefined;
        this.#syncing = false;
      }),
    );
  }

  /** A peer that is catching up from the log keeps its part of it, or it would need a snapshot again and again. */
  #neededFrom(): number {
    const next = this.context.consensus.peers.allLive().map((peer) => peer.decided + 1);
    return Math.min(...next.filter((instance) => instance >= this.log.oldest));
  }
}
