import { randomBytes } from "node:crypto";
import type { Channel, InterceptorOptions, NextCall } from "@grpc/grpc-js";
import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import { isLegalText } from "../wire/metadata.js";
import { type ClientInterceptorOptions, findOrigin } from "./channel-origin.js";
import { InterceptedCall, type Session } from "./intercepted-call.js";
import { Group } from "./replicas.js";

export type { ClientInterceptorOptions } from "./channel-origin.js";
export { fetchReply, submit, type Ticket, type TicketOptions } from "./tickets.js";

export interface ClientInterceptor {
  // biome-ignore lint/suspicious/noExplicitAny: grpc-js's Interceptor would fit only our own copy of grpc-js
  (options: any, nextCall: any): any;
  /** Cancels the open calls and closes the connections. An idle interceptor lets the process end without this. */
  close(): void;
}

/**
 * Gives an ordinary grpc-js client request ids, discovery, failover and exactly-once retries.
 * It goes last among the client's interceptors. Clients of one group may share it; another group needs its own.
 */
export function clientInterceptor(options: ClientInterceptorOptions = {}): ClientInterceptor {
  const { clientId = "" } = options;
  if (typeof clientId !== "string" || !isLegalText(clientId) || clientId.length > LIMITS.idBytes) {
    throw new UserError(`clientId must be printable ASCII text of at most ${LIMITS.idBytes} characters`);
  }
  const prefix = randomBytes(12).toString("base64url");
  let count = 0;
  const nextRequestId = (): string => prefix + (count++).toString(36);
  let session: Session | undefined;
  let closed = false;

  const intercept = (callOptions: InterceptorOptions, nextCall: NextCall): InterceptedCall => {
    if (session === undefined) {
      const origin = findOrigin(options, nextCall({ method_definition: callOptions.method_definition }));
      session = { group: new Group(origin), clientId, closed, nextRequestId };
    }
    // grpc-js needs only the methods of an InterceptingCall, and wrapping ours in one would cost every call.
    return new InterceptedCall(session, callOptions);
  };
  return Object.assign(intercept, {
    close(): void {
      closed = true;
      if (session === undefined || session.closed) return;
      session.closed = true;
      session.group.close();
    },
  });
}

const asBytes = (data: Buffer): Buffer => data;
/** A channel is not told a method's kind, and to it every call is two streams of bytes. */
const ANY_METHOD = {
  requestStream: true,
  responseStream: true,
  requestSerialize: asBytes,
  responseDeserialize: asBytes,
};

/** The same for a library that takes a grpc-js channel and no interceptors, as nice-grpc does. */
export function interceptChannel<C extends { getTarget(): string; close(): void }>(
  channel: C,
  options: ClientInterceptorOptions = {},
): C {
  const plain = channel as unknown as Channel;
  if (typeof plain?.createCall !== "function") throw new UserError("interceptChannel() takes a grpc-js channel");
  const intercept = clientInterceptor(options);
  const createCall: Channel["createCall"] = (path, deadline, _host, parent, flags) =>
    intercept(
      { method_definition: { ...ANY_METHOD, path }, deadline, parent, propagate_flags: flags ?? undefined },
      () => plain.createCall(path, deadline, null, null, null),
    );
  const close = (): void => {
    intercept.close();
    plain.close();
  };
  return Object.assign(Object.create(channel), { createCall, close });
}
