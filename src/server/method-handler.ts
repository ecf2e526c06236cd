import { randomUUID } from "node:crypto";
import type { Server, ServerReadableStream, ServerUnaryCall } from "@grpc/grpc-js";
import { messageOf, UserError } from "../base/errors.js";
import { checksumOfMessages } from "../execution/executor/reply-table.js";
import type { MethodInfo } from "../service/load-service.js";
import { type Call, Code, failure, type Reply, unplaced } from "../wire/call.js";
import { isLogged, Key, metadataText, parseWholeNumber, textHeader, toHeaders } from "../wire/metadata.js";
import { asBytes } from "../wire/rpc.js";
import { headersBytes, MESSAGE_GAP_BYTES, refuseOversized } from "../wire/sizes.js";
import { type GrpcCall, type GrpcCallback, guarded, identifyCaller, respond } from "./grpc-call.js";
import { invalid, OpenCall, type OpenCalls } from "./open-calls.js";
import type { Admission } from "./router.js";
import { unsendable } from "./sending.js";

const DEFAULT_FETCH_TIMEOUT_MS = 30_000;
const EMPTY_MESSAGE = Buffer.alloc(0);

/** With `decoded`, messages pass through the server as objects, which its interceptors expect. */
export function registerMethod(server: Server, openCalls: OpenCalls, method: MethodInfo, decoded: boolean): void {
  const streamed = method.requestStream ? "clientStream" : "unary";
  const kind = method.responseStream ? (method.requestStream ? "bidi" : "serverStream") : streamed;
  const handler = method.local
    ? guarded(openCalls, method.local as (call: GrpcCall) => unknown)
    : (call: GrpcCall, callback: GrpcCallback) => new MethodCall(openCalls, method, decoded, call, callback).start();
  const raw = !decoded && !method.local;
  const serialize = raw ? asBytes : (message: unknown) => method.responseSerialize(message);
  const deserialize = raw ? asBytes : (data: Buffer) => method.requestDeserialize(data);
  register(server, method.path, handler, serialize, deserialize, kind);
}

export function register(server: Server, ...registration: Parameters<Server["register"]>): void {
  if (!server.register(...registration)) throw new UserError(`the server already has a handler for ${registration[0]}`);
}

/** One ordinary gRPC call of a replicated method. */
class MethodCall {
  readonly #open: OpenCall;
  readonly #messages: Buffer[] = [];
  #requestBytes = -MESSAGE_GAP_BYTES;

  constructor(
    private readonly openCalls: OpenCalls,
    private readonly method: MethodInfo,
    private readonly decoded: boolean,
    private readonly call: GrpcCall,
    private readonly callback: GrpcCallback,
  ) {
    this.#open = new OpenCall(openCalls, (reply) => this.#respond(reply));
  }

  start(): void {
    const headers = toHeaders(this.call.metadata);
    const metadataBytes = headersBytes(headers);
    const oversized = refuseOversized(0, metadataBytes);
    if (oversized) this.#open.refuse(oversized);
    if (!this.#open.hold(metadataBytes)) return;
    if (!this.method.requestStream && !this.#take((this.call as ServerUnaryCall<unknown, unknown>).request)) return;

    identifyCaller(this.#open, this.call, (clientId) => {
      const enter = (): void => this.#enter(clientId, headers.filter(isLogged));
      if (!this.method.requestStream) return enter();
      const stream = this.call as ServerReadableStream<unknown, unknown>;
      stream.on("data", (message) => this.#take(message));
      // A stream that is cut off also ends, just before it is cancelled. Part of a request must not run.
      stream.on("end", () => setImmediate(enter));
    });
  }

  #take(message: unknown): boolean {
    if (this.#open.ended) return false;
    let data: Buffer;
    try {
      data = this.decoded ? this.method.requestSerialize(message) : asBytes(message);
    } catch (error) {
      this.#open.refuse(invalid(`an interceptor made the request invalid: ${messageOf(error)}`));
      return false;
    }
    this.#messages.push(data);
    this.#requestBytes += data.length + MESSAGE_GAP_BYTES;
    const oversized = refuseOversized(this.#requestBytes, 0);
    if (oversized) this.#open.refuse(oversized);
    return this.#open.hold(data.length + MESSAGE_GAP_BYTES);
  }

  #enter(clientId: string, metadata: Call["metadata"]): void {
    if (!this.#open.hold(0)) return;
    const leftMs = Number(this.call.getDeadline()) - Date.now();
    const timeoutMs = Number.isFinite(leftMs) ? Math.max(leftMs, 0) : undefined;
    const ticket = metadataText(this.call.metadata, Key.ticket);
    if (ticket === undefined) this.#order(clientId, metadata, timeoutMs);
    else this.#fetch(clientId, ticket, timeoutMs);
  }

  #order(clientId: string, metadata: Call["metadata"], timeoutMs: number | undefined): void {
    const text = (key: string): string | undefined => metadataText(this.call.metadata, key);
    const floor = parseWholeNumber(text(Key.floor));
    const submit = text(Key.submit);
    if (floor === undefined && text(Key.floor) !== undefined) {
      this.#open.refuse(invalid(`${Key.floor} must be a whole number`));
    }
    if (submit !== undefined && submit !== "true") this.#open.refuse(invalid(`${Key.submit} must be "true"`));
    const requestId = text(Key.requestId) || (submit ? randomUUID() : "");
    const call: Call = { method: this.method.path, requestId, floor, metadata, messages: this.#messages };
    if (!this.#open.accepts(call, this.decoded ? undefined : this.method)) return;
    if (submit) this.#submit({ call, clientId, timeoutMs });
    else this.#open.awaits(this.openCalls.router.call({ call, clientId, timeoutMs }, this.#open.answer));
  }

  #submit(admission: Admission): void {
    const { router } = this.openCalls;
    const { requestId, floor = router.view().stable } = admission.call;
    const ticket = formatTicket({ requestId, floor, messages: checksumOfMessages(admission.call.messages) });
    router.submit(admission, (outcome) => {
      // The ticket also goes with a failure, since the call may have been ordered all the same.
      const trailers = [...outcome.trailers, textHeader(Key.ticket, ticket)];
      const messages = outcome.code === Code.ok && !this.method.responseStream ? [EMPTY_MESSAGE] : [];
      this.#open.answer(unplaced({ ...outcome, trailers, messages }));
    });
  }

  #fetch(clientId: string, ticket: string, timeoutMs = DEFAULT_FETCH_TIMEOUT_MS): void {
    const fields = parseTicket(ticket);
    if (fields === undefined) this.#open.refuse(invalid(`${Key.ticket} is not a ticket`));
    else
      this.#open.awaits(
        this.openCalls.router.fetch({ ...fields, clientId, method: this.method.path }, timeoutMs, this.#open.answer),
      );
  }

  #respond(reply: Reply): void {
    const { messages } = reply.outcome;
    try {
      const sent = this.decoded ? messages.map((data) => this.method.responseDeserialize(data)) : messages;
      respond(this.call, this.callback, reply, sent);
    } catch (error) {
      const { code, details } = unsendable(messageOf(error));
      respond(this.call, this.callback, { ...reply, outcome: failure(code, details) }, []);
    }
  }
}

/** What finds the reply of a submitted call. It names no client: the one who fetches is identified anew. */
export interface TicketFields {
  readonly floor: number;
  /** A checksum of the submitted messages, so that a reused id never fetches the reply of another call. */
  readonly messages: number;
  readonly requestId: string;
}

export function formatTicket({ floor, messages, requestId }: TicketFields): string {
  return `t1.${floor}.${messages}.${Buffer.from(requestId).toString("base64url")}`;
}

export function parseTicket(ticket: string): TicketFields | undefined {
  const [, floorText, messagesText, id] = /^t1\.(\d+)\.(\d+)\.([\w-]{2,})$/.exec(ticket) ?? [];
  const [floor, messages] = [floorText, messagesText].map((digits) => parseWholeNumber(digits));
  if (floor === undefined || messages === undefined || id === undefined) return undefined;
  return { floor, messages, requestId: Buffer.from(id, "base64url").toString() };
}
