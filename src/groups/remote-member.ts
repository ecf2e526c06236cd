import { type ClientReadableStream, type ServiceError, status } from "@grpc/grpc-js";
import { checkMessageSize, GroupError, notMember } from "./errors.js";
import { weightOf } from "./layer.js";
import type { GroupEvent } from "./ports.js";
import type { Methods, WireEvent } from "./rpc.js";

/** A place in a group. Iterating gives its views and messages, ends after `leave`, and throws after an eviction. */
export interface Member extends AsyncIterable<GroupEvent> {
  /** Resolves when the replica has taken the message, which it puts off while the group is behind. */
  send(message: string | Uint8Array): Promise<void>;
  /** Leaves after the messages that were sent before. The rest of its last view can still be read. */
  leave(): Promise<void>;
}

/** The calls of one member to the replica that it joined through. */
interface MemberCalls {
  readonly stream: ClientReadableStream<Methods["Join"][1]>;
  send(messages: readonly Buffer[]): Promise<unknown>;
  leave(): Promise<unknown>;
  explain(error: ServiceError): GroupError;
}

interface Batch {
  readonly messages: Buffer[];
  bytes: number;
  readonly sent: Promise<void>;
}

const BATCH_BYTES = 256 * 1024;
const UNSENT_BYTES = 64 * 1024 * 1024;

export class RemoteMember implements Member {
  #events: readonly WireEvent[] = [];
  #read = 0;
  #failure: GroupError | undefined;
  #over = false;
  #closed = false;
  #waiting: (() => void)[] = [];
  /** The batch that has not left yet. One is on its way at a time, which keeps the order. */
  #filling: Batch | undefined;
  #lastSent: Promise<void> = Promise.resolve();
  #unsentBytes = 0;
  #leaving: Promise<void> | undefined;

  constructor(
    private readonly group: string,
    private readonly name: string,
    private readonly calls: MemberCalls,
  ) {
    const wake = (): void => {
      for (const resume of this.#waiting.splice(0)) resume();
    };
    calls.stream.on("readable", wake);
    calls.stream.on("error", (error: ServiceError) => {
      this.#failure ??= calls.explain(error);
    });
    calls.stream.on("status", () => {
      this.#over = true;
      wake();
    });
  }

  /** Resolves once there is an event to read. False if there will be no more. */
  async hasEvent(): Promise<boolean> {
    while (this.#read === this.#events.length) {
      const batch: Methods["Join"][1] | null = this.calls.stream.read();
      if (batch !== null) {
        this.#events = batch.events;
        this.#read = 0;
      } else if (!this.#over) await new Promise<void>((resume) => this.#waiting.push(resume));
      else if (this.#failure && !this.#closed) throw this.#failure;
      else return false;
    }
    return true;
  }

  /** It has no `return`, so a loop that ends early leaves the rest for the next one. */
  [Symbol.asyncIterator](): AsyncIterator<GroupEvent> {
    return {
      next: async () => {
        do {
          const { view, message } = this.#events[this.#read] ?? {};
          if (this.#read < this.#events.length) this.#read++;
          if (message) return { done: false, value: { type: "message", from: message.from, data: message.data } };
          if (view) return { done: false, value: { type: "view", id: view.id, members: view.members } };
        } while (await this.hasEvent());
        return { done: true, value: undefined };
      },
    };
  }

  async send(message: string | Uint8Array): Promise<void> {
    if (typeof message !== "string" && !(message instanceof Uint8Array)) {
      throw new GroupError(status.INVALID_ARGUMENT, "a message must be a string or a Uint8Array");
    }
    const data = Buffer.from(message);
    checkMessageSize(data);
    if (this.#over || this.#leaving) throw this.#failure ?? notMember(this.group, this.name, ": it has left");
    if (this.#unsentBytes >= UNSENT_BYTES) {
      throw new GroupError(status.RESOURCE_EXHAUSTED, `${UNSENT_BYTES} bytes wait to be sent; await earlier sends`);
    }
    if (this.#filling === undefined || this.#filling.bytes >= BATCH_BYTES) this.#filling = this.#newBatch();
    this.#filling.messages.push(data);
    this.#filling.bytes += weightOf({ data });
    this.#unsentBytes += weightOf({ data });
    return this.#filling.sent;
  }

  leave(): Promise<void> {
    this.#leaving ??= this.#lastSent
      .then(() => this.#over || this.calls.leave())
      .then(
        () => {},
        (error: GroupError) => this.#abandon(error),
      );
    return this.#leaving;
  }

  /** Its client is closing, which ends the iterator and is no failure. */
  close(): void {
    this.#closed = true;
    this.#abandon(new GroupError(status.CANCELLED, "the client has been closed"));
  }

  /** After a batch has failed, no later one leaves: the others would see a gap. */
  #newBatch(): Batch {
    const sent = this.#lastSent.then(async () => {
      if (this.#filling === batch) this.#filling = undefined;
      await this.calls.send(batch.messages);
      this.#unsentBytes -= batch.bytes;
    });
    const batch: Batch = { messages: [], bytes: 0, sent };
    this.#lastSent = sent;
    sent.catch((error: GroupError) => this.#abandon(error));
    return batch;
  }

  /** The end of the stream takes the seat with it. */
  #abandon(error: GroupError): void {
    this.#leaving ??= Promise.resolve();
    // The replica has ended such a membership itself, and the stream will tell why.
    if (error.code === status.FAILED_PRECONDITION || error.code === status.NOT_FOUND) return;
    this.#failure ??= error;
    this.calls.stream.cancel();
  }
}
