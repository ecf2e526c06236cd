import type { PeerCertificate } from "node:tls";
import type { Metadata, ServerDuplexStream } from "@grpc/grpc-js";
import { ByNumber } from "../base/by-number.js";
import { decode, encode } from "../base/codec.js";
import { messageOf } from "../base/errors.js";
import type { MethodInfo } from "../service/load-service.js";
import { type Call, Code, type Outcome, refusal } from "../wire/call.js";
import {
  type BatchedCall,
  type BatchedReply,
  type ClientFrame,
  clientFrameCodec,
  type GroupView,
  type Hello,
  serverFrameCodec,
  takeFrame,
} from "../wire/frames.js";
import { isLegal, isLegalText, isLogged, joinRepeats, Key, toMetadata } from "../wire/metadata.js";
import { headersBytes, messagesBytes, refuseOversized } from "../wire/sizes.js";
import { GrpcCaller } from "./grpc-call.js";
import type { Caller } from "./identity.js";
import { invalid, OpenCall, type OpenCalls, SHUTTING_DOWN } from "./open-calls.js";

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
  readonly #open = new ByNumber<OpenCall>();
  readonly #replies: BatchedReply[] = [];
  #backlogBytes = 0;
  #hello: Hello | undefined;
  #view: GroupView | undefined;
  /** A flush is scheduled or a write is under way. What arrives meanwhile shares the next frame. */
  #busy = false;
  #ended = false;

  /** `methods` are those that may come in batches, in the order of the hello. */
  constructor(
    private readonly openCalls: OpenCalls,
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
      if (this.#open.get(call.tag)) this.#end(Code.invalidArgument, `two calls have the tag ${call.tag}`);
      if (this.#ended) return;
      this.#admit(call);
    }
    for (const tag of frame.cancels) this.#open.take(tag)?.cancel();
  }

  #admit(batched: BatchedCall): void {
    const { tag, requestId, floor, metadata, messages, timeoutMs } = batched;
    const open = new OpenCall(this.openCalls, (reply) => this.#send({ tag, reply }));
    this.#open.set(tag, open);
    const method = this.methods[batched.method];
    if (method === undefined) {
      open.refuse(refusal(Code.unimplemented, "this replica takes no such method in a batch", "not-run"));
      return;
    }
    const requestBytes = messagesBytes(messages);
    const metadataBytes = headersBytes(metadata);
    const refused = refuseOversized(requestBytes, metadataBytes) ?? refuseMisshapen(batched, method);
    if (refused) open.refuse(refused);
    if (!open.hold(requestBytes + metadataBytes)) return;

    open.identify(new BatchedCaller(this.#connection, batched), batched.clientId, (clientId) => {
      const logged = joinRepeats(metadata.filter(isLogged));
      const call: Call = { method: method.path, requestId, floor, metadata: logged, messages };
      if (!open.accepts(call, method)) return;
      open.awaits(this.openCalls.router.call({ call, clientId, timeoutMs }, open.answer));
    });
  }

  #send(reply: BatchedReply): void {
    this.#open.take(reply.tag);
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
      if (this.openCalls.closed && this.#open.size === 0) this.#end(SHUTTING_DOWN.code, SHUTTING_DOWN.details);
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
    this.#open.each((open) => open.cancel());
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
