import { randomBytes } from "node:crypto";
import type { InterceptingCall, Interceptor } from "@grpc/grpc-js";
import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import { isLegalText } from "../wire/metadata.js";
import { type ClientInterceptorOptions, findOrigin } from "./channel-origin.js";
import { InterceptedCall, type Session } from "./intercepted-call.js";
import { Group } from "./replicas.js";

export type { ClientInterceptorOptions } from "./channel-origin.js";
export { fetchReply, submit, type Ticket, type TicketOptions } from "./tickets.js";

export interface ClientInterceptor extends Interceptor {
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

  const intercept: Interceptor = (callOptions, nextCall) => {
    session ??= { group: new Group(findOrigin(options, callOptions, nextCall)), clientId, closed, nextRequestId };
    // grpc-js needs only the methods of an InterceptingCall, and wrapping ours in one would cost every call.
    return new InterceptedCall(session, callOptions) as unknown as InterceptingCall;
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
