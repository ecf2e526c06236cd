import type { Writable } from "node:stream";
import type { Metadata } from "@grpc/grpc-js";
import { messageOf } from "../../base/errors.js";
import { RefusedError, type Run } from "../../state/run.js";
import { type Call, Code, failure, type Outcome } from "../../wire/call.js";
import { namesNetwork } from "./network-use.js";
import { hasStatusCode, Response } from "./response.js";
import { clientStreamingCall, type Exchange, serverStreamingCall, unaryCall } from "./server-calls.js";
import { warnOnce } from "./stray-errors.js";

/** The keys of a module that give handlers. */
export type Factory = "services" | "workflows" | "watches";

export interface MethodDefinition {
  /** Where its handler comes from, unless that is `services`. */
  readonly factory?: Factory;
  readonly path: string;
  readonly originalName?: string;
  readonly requestStream: boolean;
  readonly responseStream: boolean;
  readonly options: { readonly idempotency_level: string };
  /** The text of its handler calls `fetch` or the like. */
  readonly namesNetwork?: boolean;
  requestSerialize(message: unknown): Buffer;
  requestDeserialize(data: Buffer): unknown;
  responseSerialize(message: unknown): Buffer;
  responseDeserialize(data: Buffer): unknown;
}

export interface Handler {
  readonly definition: MethodDefinition;
  readonly handle: (call: unknown, callback?: unknown) => unknown;
  /** "either" is a wrapper such as `(...args) => inner(...args)`, which hides what it wraps. */
  readonly answersBy: "callback" | "return" | "either";
  readonly namesNetwork?: boolean;
}

/** A handler of our own, which takes the call and gives the outcome as they travel. */
export interface RawHandler {
  raw(call: Call, run: Run): Promise<Outcome>;
}

export function handlerOf(definition: MethodDefinition, method: Handler["handle"], self: unknown): Handler {
  const isWrapper = method.length === 0 && /^[^)]*\.\.\.|\barguments\b/.test(method.toString());
  const answersBy = method.length >= 2 ? "callback" : isWrapper ? "either" : "return";
  return { definition, handle: method.bind(self), answersBy, namesNetwork: namesNetwork(method) };
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

export function isReply({ answersBy }: Handler, returned: unknown): boolean {
  return answersBy === "return" || (answersBy === "either" && returned?.constructor === Object);
}

/** Calls a handler as grpc-js would, and gives the run its answer. Never throws. */
export function invoke(handler: Handler | RawHandler, call: Call, run: Run): void {
  if ("raw" in handler) {
    handler.raw(call, run).then(
      (outcome) => run.answer(outcome),
      (error) => run.crash(new Response(() => Buffer.alloc(0)).failed(error)),
    );
    return;
  }
  const { definition } = handler;
  if (!definition.requestStream && call.messages.length !== 1) {
    run.answer(failure(Code.unimplemented, `${call.method} takes one request message, not ${call.messages.length}`));
    return;
  }
  let requests: unknown[];
  try {
    // A copy, because bytes fields are views that the handler could change before a re-run.
    requests = call.messages.map((message) => definition.requestDeserialize(Buffer.from(message)));
  } catch (error) {
    run.answer(failure(Code.internal, `Error deserializing request: ${messageOf(error)}`));
    return;
  }
  const exchange: Exchange = { call, run, response: new Response(definition.responseSerialize) };
  try {
    if (definition.responseStream) invokeStreaming(handler, exchange, requests[0]);
    else invokeWithOneReply(handler, exchange, requests);
  } catch (error) {
    // grpc-js keeps the text of an exception from the caller. A handler without a callback has no other way to fail.
    const shown = hasStatusCode(error) || error instanceof RefusedError;
    const failsByThrowing = handler.answersBy === "return" && !definition.responseStream;
    if (!shown && !failsByThrowing && run.state === "running") warnOnce(run, error);
    run.crash(exchange.response.failed(shown || failsByThrowing ? error : "Unknown error"));
  }
}

function invokeWithOneReply(handler: Handler, exchange: Exchange, requests: readonly unknown[]): void {
  const { run, response } = exchange;
  let answered = false;
  const callback = (error: unknown, reply?: unknown, trailers?: Metadata): void => {
    if (answered) return;
    answered = true;
    run.answer(error ? response.failed(error, trailers) : (response.add(reply) ?? response.succeeded(trailers)));
  };
  const call = handler.definition.requestStream
    ? clientStreamingCall(exchange, requests)
    : unaryCall(exchange, requests[0]);
  const returned = handler.handle(call, callback);
  if (isThenable(returned)) {
    returned.then(
      (reply) => isReply(handler, reply) && callback(null, reply ?? {}),
      (error) => run.crash(response.failed(error)),
    );
  } else if (isReply(handler, returned)) {
    callback(null, returned ?? {});
  }
}

function invokeStreaming(handler: Handler, exchange: Exchange, request: unknown): void {
  const call = serverStreamingCall(exchange, request);
  const returned = handler.handle(call);
  writeReturned(call, returned).catch((error) => exchange.run.crash(exchange.response.failed(error)));
}

/** A streaming handler may return its replies, as an array or a generator, instead of writing them. */
export async function writeReturned(call: Writable, returned: unknown): Promise<void> {
  const replies = await returned;
  if (!Array.isArray(replies) && !/Generator]$/.test(Object.prototype.toString.call(replies))) return;
  for await (const reply of replies as AsyncIterable<unknown>) {
    if (call.destroyed) return;
    call.write(reply);
  }
  call.end();
}
