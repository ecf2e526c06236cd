import type { EventEmitter } from "node:events";
import {
  type CallCredentials,
  type InterceptingListener,
  type InterceptorOptions,
  type Metadata,
  propagate,
  status,
} from "@grpc/grpc-js";
import { messageOf } from "../base/errors.js";
import { Code, failure, type Header, type Outcome, type Reply, refusal } from "../wire/call.js";
import { Key, parseWholeNumber, toHeaders } from "../wire/metadata.js";
import { headersBytes, MESSAGE_GAP_BYTES, refuseOversized } from "../wire/sizes.js";
import { createCall, metadataOf, type Payload } from "./attempt.js";
import { Delivery } from "./delivery.js";
import { Forward, type Sink, type WriteContext } from "./forward.js";
import type { Link } from "./link.js";
import type { Group, OpenCall } from "./replicas.js";
import { Retries } from "./retries.js";
import { Watch } from "./watch.js";

const DEFAULT_TIMEOUT_MS = 30_000;
/** Later deadlines do not fit a timer. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;
const MAX_OPEN_CALLS = 65_536;
const NEVER = Number.POSITIVE_INFINITY;
const EMPTY_MESSAGE = Buffer.alloc(0);

/** What the calls of one interceptor share. */
export interface Session {
  readonly group: Group;
  readonly clientId: string;
  closed: boolean;
  nextRequestId(): string;
}

/** Stands where grpc-js would put its own call. It gathers a request, and has it replicated or forwarded. */
export class InterceptedCall implements OpenCall, Payload {
  readonly path: string;
  callCredentials: CallCredentials | undefined;
  readonly messages: Buffer[] = [];
  readonly headers: Header[] = [];
  clientId: string;
  requestId = "";
  bytes = -MESSAGE_GAP_BYTES;
  deadline = NEVER;
  batchable = true;
  readonly #delivery: Delivery;
  #givenDeadline: number;
  #givenFloor: number | undefined;
  #fetches = false;
  #number = -1;
  #whole = false;
  #ended = false;
  #peer = "unknown";
  /** A write that is held until we know whether the method is replicated. */
  #heldWrite: WriteContext | undefined;
  #retries: Retries | undefined;
  #forward: Forward | Watch | undefined;

  constructor(
    private readonly session: Session,
    private readonly options: InterceptorOptions,
  ) {
    this.path = options.method_definition.path;
    this.callCredentials = options.credentials;
    this.clientId = session.clientId;
    this.#delivery = new Delivery(options.method_definition);
    this.#givenDeadline = Number(options.deadline ?? NEVER);
    const { parent, propagate_flags: flags = propagate.DEFAULTS } = options;
    if (parent && flags & propagate.DEADLINE) {
      this.#givenDeadline = Math.min(this.#givenDeadline, Number(parent.getDeadline()));
    }
    if (parent && flags & propagate.CANCELLATION) {
      (parent as EventEmitter).on("cancelled", () =>
        this.cancelWithStatus(status.CANCELLED, "Cancelled by parent call"),
      );
    }
  }

  start(metadata: Metadata, listener: Partial<InterceptingListener> = {}): void {
    this.#delivery.listener = listener;
    this.#delivery.Metadata = metadata.constructor as typeof Metadata;
    if (this.#ended) {
      process.nextTick(() => this.#delivery.pump());
      return;
    }
    const refused = this.#readMetadata(metadata) ?? this.#findObstacle();
    if (refused) {
      this.#fail(refused);
      return;
    }
    this.#setDeadline();
    this.#number = this.session.group.add(this, this);
    this.advance();
  }

  sendMessage(message: unknown): void {
    this.sendMessageWithContext(undefined, message);
  }

  sendMessageWithContext(context: WriteContext | undefined, message: unknown): void {
    let data: Buffer;
    try {
      data = this.#fetches ? EMPTY_MESSAGE : this.options.method_definition.requestSerialize(message);
    } catch (error) {
      this.cancelWithStatus(status.INTERNAL, `Request message serialization failure: ${messageOf(error)}`);
      return;
    }
    if (this.#forward) this.#forward.write(data, context ?? {});
    else if (!this.#ended) {
      this.messages.push(data);
      this.bytes += data.length + MESSAGE_GAP_BYTES;
      this.#heldWrite = context;
      this.advance();
    }
  }

  halfClose(): void {
    this.#whole = true;
    this.#forward?.halfClose();
    // A client stream may take its time: the default deadline runs from its last message.
    if (this.options.method_definition.requestStream && !this.#ended) this.#setDeadline();
    this.advance();
  }

  startRead(): void {
    if (this.#forward) this.#forward.startRead();
    else this.#delivery.read();
  }

  cancelWithStatus(code: status, details: string): void {
    if (this.#forward) this.#forward.cancelWithStatus(code, details);
    else if (this.#ended) this.#delivery.cut(code, details);
    else this.#giveUp(code, details);
  }

  setCredentials(credentials: CallCredentials): void {
    this.callCredentials = credentials;
  }

  getCallNumber(): number {
    return this.#number;
  }

  getPeer(): string {
    return this.#forward?.call.getPeer() ?? this.#peer;
  }

  getAuthContext(): ReturnType<Forward["call"]["getAuthContext"]> {
    return this.#forward?.call.getAuthContext?.() ?? null;
  }

  advance(): void {
    const { group } = this.session;
    if (this.#ended) return;
    if (this.#retries) this.#retries.advance();
    else if (group.replicated.has(this.path)) this.#replicate();
    else if (group.target) this.#forwardTo(group.target);
  }

  expire(): void {
    const outage = this.session.group.outage;
    const refused = this.#retries?.lastRefusal;
    if (outage !== undefined) this.#giveUp(Code.unavailable, outage);
    else this.#giveUp(Code.deadlineExceeded, `the deadline passed${refused ? ` while retrying (${refused})` : ""}`);
  }

  abort(cause: string): void {
    this.#giveUp(Code.cancelled, cause);
  }

  finish(reply: Reply, peer: string): void {
    this.#leave();
    this.#peer = peer;
    this.#delivery.reply(reply);
  }

  #readMetadata(metadata: Metadata): Outcome | undefined {
    for (const header of toHeaders(metadata)) {
      if (header.key === Key.clientId) this.clientId = header.value.toString();
      else if (header.key === Key.requestId) this.requestId = header.value.toString();
      else if (header.key === Key.floor) {
        this.#givenFloor = parseWholeNumber(header.value.toString());
        if (this.#givenFloor === undefined) {
          return refusal(Code.invalidArgument, `${Key.floor} must be a whole number`, "not-run");
        }
      } else this.headers.push(header);
      this.#fetches ||= header.key === Key.ticket;
      this.batchable &&= header.key !== Key.ticket && header.key !== Key.submit;
    }
    this.requestId ||= this.session.nextRequestId();
    return refuseOversized(0, headersBytes(this.headers) + this.clientId.length + this.requestId.length);
  }

  #findObstacle(): Outcome | undefined {
    if (this.session.closed) return refusal(Code.cancelled, "the client interceptor was closed", "not-run");
    if (this.session.group.openCalls >= MAX_OPEN_CALLS) {
      return refusal(Code.resourceExhausted, `the client has its limit of ${MAX_OPEN_CALLS} calls open`, "not-run");
    }
    if (this.#givenDeadline > Date.now()) return undefined;
    return refusal(Code.deadlineExceeded, "the deadline had passed before the call was made", "not-run");
  }

  #setDeadline(): void {
    const given = this.#givenDeadline;
    this.deadline = Math.min(given, Date.now() + (given === NEVER ? DEFAULT_TIMEOUT_MS : LONGEST_TIMEOUT_MS));
  }

  #replicate(): void {
    const oversized = refuseOversized(this.bytes, 0);
    if (oversized) {
      this.#fail(oversized);
      return;
    }
    if (this.#heldWrite?.callback) process.nextTick(this.#heldWrite.callback);
    this.#heldWrite = undefined;
    if (this.options.method_definition.requestStream && !this.#whole) this.#setDeadline();
    if (!this.#whole) return;
    this.#retries = new Retries(this.session.group, this, this.#givenFloor, this);
    this.#retries.advance();
  }

  #forwardTo(link: Link): void {
    this.#leave();
    const metadata = metadataOf(this);
    metadata.set(Key.requestId, this.requestId);
    if (this.#givenFloor !== undefined) metadata.set(Key.floor, String(this.#givenFloor));
    const { requestStream, responseStream } = this.options.method_definition;
    const open = ({ channel }: Link, sink: Sink): Forward =>
      new Forward(createCall(channel, this.path, this.#givenDeadline, this), metadata.clone(), sink, responseStream);
    this.#forward =
      responseStream && !requestStream
        ? new Watch(this.session.group, this, this.#givenDeadline, this.#delivery, open, link)
        : open(link, this.#delivery);
    for (const data of this.messages.splice(0)) this.#forward.write(data, this.#heldWrite ?? {});
    if (this.#whole) this.#forward.halfClose();
  }

  #giveUp(code: number, details: string): void {
    const said = code === Code.cancelled ? details : `${details}; the call did not run`;
    this.#fail(this.#retries?.abandon(failure(code, details)) ?? refusal(code, said, "not-run"));
  }

  /** As in grpc-js, no callback runs inside the caller's own call to us. */
  #fail(outcome: Outcome): void {
    this.#leave();
    process.nextTick(() => this.#delivery.reply({ position: 0, priority: 0, outcome }));
  }

  #leave(): void {
    this.#ended = true;
    this.session.group.remove(this.#number);
  }
}
