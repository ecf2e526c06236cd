import { randomUUID } from "node:crypto";
import type { Server, ServerReadableStream, ServerUnaryCall } from "@grpc/grpc-js";
import { messageOf, UserError } from "../base/errors.js";
import { checksumOfMessages } from "../execution/executor/reply-table.js";
import type { MethodInfo } from "../service/method-info.js";
import { type Call, Code, failure, type Reply } from "../wire/call.js";
import { isLogged, Key, metadataText, parseWholeNumber, textHeader, toHeaders } from "../wire/metadata.js";
import { headersBytes, MESSAGE_GAP_BYTES, refuseOversized } from "../wire/sizes.js";
import { type GrpcCall, type GrpcCallback, guarded, identifyCaller, respond } from "./grpc-call.js";
import { type Entrance, invalid, unplaced, Visit } from "./open-calls.js";
import type { Admission } from "./router.js";
import { unsendable } from "./sending.js";
import { formatTicket, parseTicket } from "./ticket.js";

const DEFAULT_FETCH_TIMEOUT_MS = 30_000;
const EMPTY_MESSAGE = Buffer.alloc(0);

export const asBytes = (message: unknown): Buffer => message as Buffer;

/** With `decoded`, messages pass through the server as objects, which its interceptors expect. */
export function registerMethod(server: Server, entrance: Entrance, method: MethodInfo, decoded: boolean): void {
  const streamed = method.requestStream ? "clientStream" : "unary";
  const kind = method.responseStream ? (method.requestStream ? "bidi" : "serverStream") : streamed;
  const handler = method.local
    ? guarded(entrance, method.local as (call: GrpcCall) => unknown)
    : (call: GrpcCall, callback: GrpcCallback) => new MethodCall(entrance, method, decoded, call, callback).start();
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
  readonly #visit: Visit;
  readonly #messages: Buffer[] = [];
  #requestBytes = -MESSAGE_GAP_BYTES;

  constructor(
    private readonly entrance: Entrance,
    private readonly method: MethodInfo,
    private readonly decoded: boolean,
    private readonly call: GrpcCall,
    private readonly callback: GrpcCallback,
  ) {
    this.#visit = new Visit(entrance, (reply) => this.#respond(reply));
  }

  start(): void {
    const headers = toHeaders(this.call.metadata);
    const metadataBytes = headersBytes(headers);
    const oversized = refuseOversized(0, metadataBytes);
    if (oversized) this.#visit.refuse(oversized);
    if (!this.#visit.hold(metadataBytes)) return;
    if (!this.method.requestStream && !this.#take((this.call as ServerUnaryCall<unknown, unknown>).request)) return;

    identifyCaller(this.#visit, this.call, (clientId) => {
      const enter = (): void => this.#enter(clientId, headers.filter(isLogged));
      if (!this.method.requestStream) return enter();
      const stream = this.call as ServerReadableStream<unknown, unknown>;
      stream.on("data", (message) => this.#take(message));
      // A stream that is cut off also ends, just before it is cancelled. Part of a request must not run.
      stream.on("end", () => setImmediate(enter));
    });
  }

  #take(message: unknown): boolean {
    if (this.#visit.ended) return false;
    let data: Buffer;
    try {
      data = this.decoded ? this.method.requestSerialize(message) : asBytes(message);
    } catch (error) {
      this.#visit.refuse(invalid(`an interceptor made the request invalid: ${messageOf(error)}`));
      return false;
    }
    this.#messages.push(data);
    this.#requestBytes += data.length + MESSAGE_GAP_BYTES;
    const oversized = refuseOversized(this.#requestBytes, 0);
    if (oversized) this.#visit.refuse(oversized);
    return this.#visit.hold(data.length + MESSAGE_GAP_BYTES);
  }

  #enter(clientId: string, metadata: Call["metadata"]): void {
    if (!this.#visit.hold(0)) return;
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
      this.#visit.refuse(invalid(`${Key.floor} must be a whole number`));
    }
    if (submit !== undefined && submit !== "true") this.#visit.refuse(invalid(`${Key.submit} must be "true"`));
    const requestId = text(Key.requestId) || (submit ? randomUUID() : "");
    const call: Call = { method: this.method.path, requestId, floor, metadata, messages: this.#messages };
    if (!this.#visit.accepts(call, this.decoded ? undefined : this.method)) return;
    if (submit) this.#submit({ call, clientId, timeoutMs });
    else this.#visit.awaits(this.entrance.gateway.call({ call, clientId, timeoutMs }, this.#visit.answer));
  }

  #submit(admission: Admission): void {
    const { gateway } = this.entrance;
    const { requestId, floor = gateway.view().stable } = admission.call;
    const ticket = formatTicket({ requestId, floor, messages: checksumOfMessages(admission.call.messages) });
    gateway.submit(admission, (outcome) => {
      // The ticket also goes with a failure, since the call may have been ordered all the same.
      const trailers = [...outcome.trailers, textHeader(Key.ticket, ticket)];
      const messages = outcome.code === Code.ok && !this.method.responseStream ? [EMPTY_MESSAGE] : [];
      this.#visit.answer(unplaced({ ...outcome, trailers, messages }));
    });
  }

  #fetch(clientId: string, ticket: string, timeoutMs = DEFAULT_FETCH_TIMEOUT_MS): void {
    const fields = parseTicket(ticket);
    if (fields === undefined) this.#visit.refuse(invalid(`${Key.ticket} is not a ticket`));
    else
      this.#visit.awaits(
        this.entrance.gateway.fetch({ ...fields, clientId, method: this.method.path }, timeoutMs, this.#visit.answer),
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
