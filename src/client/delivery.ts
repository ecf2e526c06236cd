import { AsyncResource } from "node:async_hooks";
import { type InterceptingListener, Metadata, type StatusObject, status } from "@grpc/grpc-js";
import { messageOf } from "../base/errors.js";
import type { Reply } from "../wire/call.js";
import { joinRepeats, toMetadata, trailersOf } from "../wire/metadata.js";

interface ResponseShape {
  readonly responseStream: boolean;
  responseDeserialize(data: Buffer): unknown;
}

/** Hands a response to the caller as grpc-js would: in the caller's async context, and a stream only as it is read. */
export class Delivery extends AsyncResource {
  listener: Partial<InterceptingListener> | undefined;
  /** That of the caller's copy of grpc-js, whose clients take no other. */
  Metadata = Metadata;
  #messages: readonly Buffer[] = [];
  #delivered = 0;
  #ending: StatusObject | undefined;
  #wanted = false;
  #pumping = false;
  #done = false;

  constructor(private readonly method: ResponseShape) {
    super("eropsar.call");
  }

  /** A whole reply. */
  reply(reply: Reply): void {
    const { code, details, headers, trailers, messages } = reply.outcome;
    const joined =
      trailers.length < 2 ? reply : { ...reply, outcome: { ...reply.outcome, trailers: joinRepeats(trailers) } };
    this.#messages = messages;
    this.#ending = {
      code,
      details: details || (code === status.OK ? "OK" : ""),
      metadata: trailersOf(joined, this.Metadata),
    };
    if (headers.length + messages.length > 0)
      this.#inCallersContext(() => this.headers(toMetadata(joinRepeats(headers), this.Metadata)));
    this.pump();
  }

  headers(metadata: Metadata): void {
    this.listener?.onReceiveMetadata?.(metadata);
  }

  /** Returns the status that must end the call if the message does not parse. */
  message(data: Buffer): StatusObject | undefined {
    let message: unknown;
    try {
      message = this.method.responseDeserialize(data);
    } catch (error) {
      const details = `Response message parsing error: ${messageOf(error)}`;
      return { code: status.INTERNAL, details, metadata: new this.Metadata() };
    }
    this.#delivered++;
    this.listener?.onReceiveMessage?.(message);
    return undefined;
  }

  end(ending: StatusObject): void {
    if (this.#done) return;
    this.#done = true;
    if (this.#delivered === 0 && !this.method.responseStream) this.listener?.onReceiveMessage?.(null);
    this.listener?.onReceiveStatus?.(ending);
  }

  /** Drops what the caller has not read yet. */
  cut(code: status, details: string): void {
    if (this.#delivered >= this.#messages.length) return;
    this.#messages = [];
    this.#ending = { code, details, metadata: new this.Metadata() };
    process.nextTick(() => this.pump());
  }

  get wanted(): boolean {
    return this.#wanted || !this.method.responseStream;
  }

  read(): void {
    this.#wanted = true;
    this.pump();
  }

  pump(): void {
    if (this.#pumping || this.#done || this.#ending === undefined || this.listener === undefined) return;
    this.#pumping = true;
    this.#inCallersContext(this.#drain);
    this.#pumping = false;
  }

  #drain(): void {
    for (let data = this.#messages[this.#delivered]; data && !this.#done; data = this.#messages[this.#delivered]) {
      if (!this.wanted) return;
      this.#wanted = false;
      const failure = this.message(data);
      if (failure) this.end(failure);
    }
    if (this.#ending) this.end(this.#ending);
  }

  /** What a caller's callback throws is still uncaught, but it costs the other calls of the frame nothing. */
  #inCallersContext(action: (this: Delivery) => void): void {
    try {
      this.runInAsyncScope(action, this);
    } catch (error) {
      process.nextTick(() => {
        throw error;
      });
    }
  }
}
