import type { PeerCertificate } from "node:tls";
import type { Metadata, ServerDuplexStream } from "@grpc/grpc-js";
import { ByNumber } from "../base/by-number.js";
import { decode, encode } from "../base/codec.js";
import { messageOf } from "../base/errors.js";
import type { MethodInfo } from "../service/method-info.js";
import { type Call, Code, type Outcome, refusal } from "../wire/call.js";
import {
  type BatchedCall,
  type BatchedReply,
  type ClientFrame,
  clientFrameCodec,
  type Hello,
  serverFrameCodec,
  takeFrame,
} from "../wire/frames.js";
import { isLegal, isLegalText, isLogged, joinRepeats, Key, toMetadata } from "../wire/metadata.js";
import { headersBytes, messagesBytes, refuseOversized } from "../wire/sizes.js";
import { GrpcCaller } from "./grpc-call.js";
import type { Caller } from "./identity.js";
import { type Entrance, invalid, SHUTTING_DOWN, Visit } from "./open-calls.js";
import type { GroupView } from "./router.js";

/** While this much waits for a client to read it, no more of its calls are read. */
const BACKLOG_BYTES = 1024 * 1024;
const REPLY_OVERHEAD_BYTES = 16;

function replyBytes({ reply: { outcome } }: BatchedReply): number {
  const metadataBytes = headersBytes(outcome.headers) + headersBytes(outcome.trailers);
  return REPLY_OVERHEAD_BYTES + outcome.details.length + metadataBytes + messagesBytes(outcome.messages);
}

/** A batched call has the connection of its stream, and nothing of the stream's metadata. */
class BatchedCaller implements Caller {
  #metadata: Metadata | undefined;

  constructor(
    private readonly connection: Caller,
    private readonly call: BatchedCall,
  ) {}

  get metadata(): Metadata {
    if (this.#metadata) return this.#metadata;
    this.#metadata = toMetadata(joinRepeats(this.call.metadata));
    if (this.call.clientId !== "") this.#metadata.set(Key.clientId, this.call.clientId);
    if (this.call.requestId !== "") this.#metadata.set(Key.requestId, this.call.requestId);
    return this.#metadata;
  }

  get peer(): string {
    return this.connection.peer;
  }

  get certificate(): PeerCertificate | undefined {
    return this.connection.certificate;
  }
}

/** The replica's end of one client's stream. */
export class BatchStream {
  readonly #connection: Caller;
  readonly #visits = new ByNumber<Visit>();
  readonly #replies: BatchedReply[] = [];
  #backlogBytes = 0;
  #hello: Hello | undefined;
  #view: GroupView | undefined;
  /** A flush is scheduled or a write is under way. What arrives meanwhile shares the next frame. */
  #busy = false;
  #ended = false;

  /** `methods` are those that may come in batches, in the order of the hello. */
  constructor(
    private readonly entrance: Entrance,
    private readonly stream: ServerDuplexStream<Buffer, Buffer>,
    private readonly methods: readonly MethodInfo[],
    hello: Hello,
    private readonly onEnd: () => void,
  ) {
    this.#connection = new GrpcCaller(stream);
    this.#hello = hello;
    stream.on("data", (data: Buffer) => this.#read(data));
    stream.on("cancelled", () => this.#end(Code.cancelled, "the stream was cancelled"));
    stream.on("end", () => this.#end(Code.cancelled, "the client ended the stream"));
  }

  show(view: GroupView): void {
    this.#view = view;
    this.#flushSoon();
  }

  #read(data: Buffer): void {
    let frame: ClientFrame;
    try {
      frame = decode(clientFrameCodec, data);
    } catch (error) {
      this.#end(Code.invalidArgument, `a frame is malformed: ${messageOf(error)}`);
      return;
    }
    for (const call of frame.calls) {
      if (this.#visits.get(call.tag)) this.#end(Code.invalidArgument, `two calls have the tag ${call.tag}`);
      if (this.#ended) return;
      this.#admit(call);
    }
    for (const tag of frame.cancels) this.#visits.take(tag)?.cancel();
  }

  #admit(batched: BatchedCall): void {
    const { tag, requestId, floor, metadata, messages, timeoutMs } = batched;
    const visit = new Visit(this.entrance, (reply) => this.#send({ tag, reply }));
    this.#visits.set(tag, visit);
    const method = this.methods[batched.method];
    if (method === undefined) {
      visit.refuse(refusal(Code.unimplemented, "this replica takes no such method in a batch", "not-run"));
      return;
    }
    const requestBytes = messagesBytes(messages);
    const metadataBytes = headersBytes(metadata);
    const refused = refuseOversized(requestBytes, metadataBytes) ?? refuseMisshapen(batched, method);
    if (refused) visit.refuse(refused);
    if (!visit.hold(requestBytes + metadataBytes)) return;

    visit.identify(new BatchedCaller(this.#connection, batched), batched.clientId, (clientId) => {
      const logged = joinRepeats(metadata.filter(isLogged));
      const call: Call = { method: method.path, requestId, floor, metadata: logged, messages };
      if (!visit.accepts(call, method)) return;
      visit.awaits(this.entrance.gateway.call({ call, clientId, timeoutMs }, visit.answer));
    });
  }

  #send(reply: BatchedReply): void {
    this.#visits.take(reply.tag);
    this.#replies.push(reply);
    this.#backlogBytes += replyBytes(reply);
    if (this.#backlogBytes > BACKLOG_BYTES) this.stream.pause();
    this.#flushSoon();
  }

  #flushSoon(): void {
    if (this.#busy) return;
    this.#busy = true;
    process.nextTick(this.#flush);
  }

  readonly #flush = (): void => {
    if (this.#ended) return;
    if (this.#replies.length === 0 && this.#view === undefined) {
      this.#busy = false;
      if (this.entrance.closed && this.#visits.size === 0) this.#end(SHUTTING_DOWN.code, SHUTTING_DOWN.details);
      return;
    }
    const replies = takeFrame(this.#replies, replyBytes);
    for (const reply of replies) this.#backlogBytes -= replyBytes(reply);
    const data = encode(serverFrameCodec, { hello: this.#hello, view: this.#view, replies });
    this.#hello = undefined;
    this.#view = undefined;
    this.stream.write(data, this.#flush);
    if (this.#backlogBytes <= BACKLOG_BYTES && this.stream.isPaused()) this.stream.resume();
  };

  #end(code: number, details: string): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#visits.each((visit) => visit.cancel());
    this.#replies.length = 0;
    if (!this.stream.cancelled) this.stream.emit("error", { code, details });
    this.onEnd();
  }
}

/** A batch must not carry what a call of the method itself could not. */
function refuseMisshapen(call: BatchedCall, method: MethodInfo): Outcome | undefined {
  if (!method.requestStream && call.messages.length !== 1) return invalid(`${method.path} takes exactly one message`);
  if (isLegalText(call.clientId) && isLegalText(call.requestId) && call.metadata.every(isLegal)) return undefined;
  return invalid("the metadata holds characters that gRPC does not allow");
}
