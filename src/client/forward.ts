import type { Metadata, StatusObject, status } from "@grpc/grpc-js";
import type { ChannelCall } from "./attempt.js";
import type { Delivery } from "./delivery.js";

export type WriteContext = Parameters<ChannelCall["sendMessageWithContext"]>[0];

export type Sink = Pick<Delivery, "headers" | "message" | "end" | "wanted">;

/** A call of a method that is not replicated. It goes to one replica, and streams as usual. */
export class Forward {
  /** grpc-js takes one message at a time. */
  readonly #writes: { data: Buffer; context: WriteContext }[] = [];
  #halfClosed = false;

  constructor(
    readonly call: ChannelCall,
    metadata: Metadata,
    delivery: Sink,
    responseStream: boolean,
  ) {
    let unreadable: StatusObject | undefined;
    call.start(metadata, {
      onReceiveMetadata: (headers) => delivery.headers(headers),
      onReceiveMessage(data: Buffer) {
        unreadable = delivery.message(data);
        if (unreadable) call.cancelWithStatus(unreadable.code, unreadable.details);
        else if (!responseStream) call.startRead();
      },
      onReceiveStatus: (ending) => delivery.end(unreadable ?? ending),
    });
    if (delivery.wanted) call.startRead();
  }

  write(data: Buffer, context: WriteContext): void {
    if (this.#writes.push({ data, context }) === 1) this.#writeNext();
  }

  startRead(): void {
    this.call.startRead();
  }

  cancelWithStatus(code: status, details: string): void {
    this.call.cancelWithStatus(code, details);
  }

  halfClose(): void {
    this.#halfClosed = true;
    if (this.#writes.length === 0) this.call.halfClose();
  }

  #writeNext(): void {
    const [next] = this.#writes;
    if (next === undefined) {
      if (this.#halfClosed) this.call.halfClose();
      return;
    }
    const callback = (error?: Error | null): void => {
      this.#writes.shift();
      this.#writeNext();
      next.context.callback?.(error);
    };
    this.call.sendMessageWithContext({ ...next.context, callback }, next.data);
  }
}
