import type { ServerWritableStream } from "@grpc/grpc-js";
import { Code } from "../../wire/call.js";
import { evicted, type GroupError } from "../errors.js";
import { weightOf } from "../layer.js";
import type { GroupEvent, Receiver } from "../ports.js";
import { method, type WireEvent } from "../rpc.js";

const MiB = 1024 * 1024;
const BATCH_BYTES = MiB / 8;
/** With this much unread, a member holds the senders back, though for BEHIND_MS at most. */
const BEHIND_BYTES = MiB;
const BEHIND_MS = 5000;
/** Reached only by what was already on its way. */
const FULL_BYTES = 64 * MiB;

export interface StreamOwner {
  caughtUp(): void;
  evict(error: GroupError): void;
  /** The membership is over, though events may be left to write. */
  ended(): void;
  /** Everything has been written. */
  close(error: GroupError | undefined): void;
}

function weigh({ message, view }: WireEvent): number {
  return message ? weightOf(message) + message.from.length : (view?.members.join().length ?? 0) + 128;
}

/** The events that one member has not read yet, and their way down its Join stream. */
export class GroupStream implements Receiver {
  #events: WireEvent[] = [];
  #bytes = 0;
  #writing = false;
  #ending: { readonly error: GroupError | undefined } | undefined;
  #patience: NodeJS.Timeout | undefined;

  constructor(
    private readonly call: ServerWritableStream<Buffer, Buffer>,
    private readonly owner: StreamOwner,
  ) {}

  get behind(): boolean {
    return this.#bytes >= BEHIND_BYTES;
  }

  deliver(event: GroupEvent): void {
    const wire = event.type === "view" ? { view: event } : { message: event };
    this.#events.push(wire);
    this.#bytes += weigh(wire);
    if (this.#bytes > FULL_BYTES) this.#giveUp(`it left more than ${FULL_BYTES} bytes unread`);
    else if (this.behind) {
      const reason = `it read too slowly, and held the group back for ${BEHIND_MS} ms`;
      this.#patience ??= setTimeout(() => this.#giveUp(reason), BEHIND_MS).unref();
    }
    this.#writeSoon();
  }

  end(error?: GroupError): void {
    clearTimeout(this.#patience);
    this.#ending = { error };
    this.owner.ended();
    this.#writeSoon();
  }

  #giveUp(reason: string): void {
    this.#events = [];
    this.owner.evict(evicted(reason, Code.resourceExhausted));
  }

  #writeSoon(): void {
    if (this.#writing) return;
    this.#writing = true;
    queueMicrotask(() => this.#write());
  }

  /** One write is open at a time, so HTTP/2's flow control leaves the rest here, where it is counted. */
  #write(): void {
    this.#writing = this.#events.length > 0 && !this.call.cancelled;
    if (!this.#writing) {
      if (this.#ending) this.owner.close(this.#ending.error);
      return;
    }
    let count = 0;
    let bytes = 0;
    for (const event of this.#events) {
      if (bytes >= BATCH_BYTES) break;
      bytes += weigh(event);
      count++;
    }
    this.call.write(method("Join").responseSerialize({ events: this.#events.splice(0, count) }), () => {
      this.#bytes -= bytes;
      if (this.#patience !== undefined && !this.behind) {
        clearTimeout(this.#patience);
        this.#patience = undefined;
        this.owner.caughtUp();
      }
      this.#write();
    });
  }
}
