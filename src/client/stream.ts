import { type CallCredentials, type Channel, type StatusObject, status } from "@grpc/grpc-js";
import { ByNumber } from "../base/by-number.js";
import { decode, encode } from "../base/codec.js";
import { messageOf } from "../base/errors.js";
import { Code, type Header, refusal } from "../wire/call.js";
import {
  type BatchedCall,
  CONNECT_PATH,
  clientFrameCodec,
  FRAME_BYTES,
  type Hello,
  PROTOCOL_VERSION,
  type ServerFrame,
  serverFrameCodec,
  takeFrame,
} from "../wire/frames.js";
import { Key, toHeaders } from "../wire/metadata.js";
import { headersBytes } from "../wire/sizes.js";
import { type Attempt, type ChannelCall, type Credentials, createCall, lost, metadataOf } from "./attempt.js";

export interface StreamListener {
  /** Sees each frame before its replies are given out. */
  heard(frame: ServerFrame): void;
  /** Runs before the attempts on the stream are told. */
  ended(ending: Pick<StatusObject, "code" | "details">): void;
}

interface Queued {
  readonly tag: number;
  readonly method: number;
  readonly attempt: Attempt;
  readonly headers: readonly Header[];
}

const CALL_OVERHEAD_BYTES = 32;
const MAX_CANCELS_IN_FRAME = 4096;

function queuedBytes({ attempt: { payload }, headers }: Queued): number {
  return (
    CALL_OVERHEAD_BYTES + payload.clientId.length + payload.requestId.length + payload.bytes + headersBytes(headers)
  );
}

/** The client's end of one Connect stream. */
export class Stream {
  readonly #call: ChannelCall;
  readonly #attempts = new ByNumber<Attempt>();
  readonly #queue: Queued[] = [];
  readonly #cancels: number[] = [];
  #methods = new Map<string, number>();
  /** A flush is scheduled or a write is under way. What arrives meanwhile shares the next frame. */
  #busy = false;
  #ended = false;

  constructor(
    channel: Channel,
    caller: Credentials,
    private readonly listener: StreamListener,
  ) {
    const metadata = metadataOf(caller);
    metadata.set(Key.protocol, PROTOCOL_VERSION);
    this.#call = createCall(channel, CONNECT_PATH, Number.POSITIVE_INFINITY, caller);
    this.#call.start(metadata, {
      onReceiveMetadata() {},
      onReceiveMessage: (data: Buffer) => this.#read(data),
      onReceiveStatus: ({ code, details }) => this.end(code, details),
    });
    this.#call.startRead();
  }

  get attempts(): number {
    return this.#attempts.size;
  }

  /** Returns the attempt's tag, or undefined if it has to travel by itself. */
  send(attempt: Attempt, credentials: CallCredentials | undefined, host: string): number | undefined {
    const { path, batchable, bytes, headers } = attempt.payload;
    const method = this.#methods.get(path);
    if (method === undefined || !batchable || bytes > FRAME_BYTES) return undefined;
    const tag = this.#attempts.add(attempt);
    if (credentials === undefined) this.#enqueue({ tag, method, attempt, headers });
    else void this.#enqueueWith(credentials, host, { tag, method, attempt, headers });
    return tag;
  }

  withdraw(tag: number): void {
    if (!this.#attempts.take(tag)?.sent) return;
    this.#cancels.push(tag);
    this.#flushSoon();
  }

  end(code: status, details: string): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#call.cancelWithStatus(status.CANCELLED, details);
    this.listener.ended({ code, details });
    this.#attempts.each((attempt, tag) => {
      this.#attempts.take(tag);
      attempt.answer(lost(attempt, details));
    });
  }

  async #enqueueWith(credentials: CallCredentials, host: string, queued: Queued): Promise<void> {
    const { path } = queued.attempt.payload;
    const service_url = `https://${host.replace(/:\d+$/, "")}${path.slice(0, path.lastIndexOf("/"))}`;
    try {
      const generated = await credentials.generateMetadata({ method_name: path, service_url });
      this.#enqueue({ ...queued, headers: [...queued.headers, ...toHeaders(generated)] });
    } catch (error) {
      // An attempt is never answered while it is being started.
      await Promise.resolve();
      const outcome = refusal(Code.unknown, `the call credentials failed: ${messageOf(error)}`, "not-run");
      this.#attempts.take(queued.tag)?.answer({ position: 0, priority: 0, outcome });
    }
  }

  #enqueue(queued: Queued): void {
    this.#queue.push(queued);
    this.#flushSoon();
  }

  #flushSoon(): void {
    if (this.#busy) return;
    this.#busy = true;
    setImmediate(this.#flush);
  }

  readonly #flush = (): void => {
    const now = Date.now();
    const calls: BatchedCall[] = [];
    while (calls.length === 0 && this.#queue.length > 0) {
      for (const { tag, method, attempt, headers } of takeFrame(this.#queue, queuedBytes)) {
        if (!this.#attempts.get(tag)) continue;
        attempt.sent = true;
        const { clientId, requestId, messages, deadline } = attempt.payload;
        const timeoutMs = Math.max(Math.floor(deadline - now), 0);
        calls.push({ tag, method, clientId, requestId, floor: attempt.floor, timeoutMs, metadata: headers, messages });
      }
    }
    const cancels = this.#cancels.splice(0, MAX_CANCELS_IN_FRAME);
    this.#busy = !this.#ended && calls.length + cancels.length > 0;
    if (!this.#busy) return;
    this.#call.sendMessageWithContext({ callback: this.#flush }, encode(clientFrameCodec, { calls, cancels }));
  };

  #read(data: Buffer): void {
    if (this.#ended) return;
    let frame: ServerFrame;
    try {
      frame = decode(serverFrameCodec, data);
    } catch (error) {
      this.end(status.INTERNAL, `the replica sent a malformed frame: ${messageOf(error)}`);
      return;
    }
    if (frame.hello) this.#greeted(frame.hello);
    this.listener.heard(frame);
    for (const { tag, reply } of frame.replies) this.#attempts.take(tag)?.answer(reply);
    if (!this.#ended) this.#call.startRead();
  }

  #greeted({ batching, methods }: Hello): void {
    this.#methods = new Map(batching ? methods.map((path, index) => [path, index]) : []);
  }
}
