import { type CallCredentials, type Channel, type Metadata, type StatusObject, status } from "@grpc/grpc-js";
import { LIMITS } from "../base/limits.js";
import { Code, FATE_TRAILER, type Header, type Reply, refusal } from "../wire/call.js";
import { Key, metadataText, parseWholeNumber, toHeaders, toMetadata } from "../wire/metadata.js";

export type ChannelCall = ReturnType<Channel["createCall"]>;

/** Who calls, as far as a replica can tell. */
export interface Credentials {
  readonly clientId: string;
  /** The caller's metadata, without the ids and the floor. */
  readonly headers: readonly Header[];
  readonly callCredentials: CallCredentials | undefined;
}

/** What every attempt of one call sends. */
export interface Payload extends Credentials {
  readonly path: string;
  readonly requestId: string;
  readonly messages: readonly Buffer[];
  readonly bytes: number;
  /** In milliseconds since 1970. */
  readonly deadline: number;
  /** Submit and fetch are metadata on the method itself. */
  readonly batchable: boolean;
}

/** One try of a call at one replica. */
export interface Attempt {
  readonly payload: Payload;
  readonly floor: number;
  /** Whether it has left this process. */
  sent: boolean;
  /** Called at most once, never after the attempt is withdrawn, and never while it is being started. */
  answer(reply: Reply): void;
}

/** The reply that stands for an attempt whose connection failed. */
export function lost(attempt: Attempt, cause: string, code: number = Code.unavailable): Reply {
  return { position: 0, priority: 0, outcome: refusal(code, cause, attempt.sent ? "unknown" : "not-run") };
}

export function metadataOf({ headers, clientId }: Credentials): Metadata {
  const metadata = toMetadata(headers);
  if (clientId !== "") metadata.set(Key.clientId, clientId);
  return metadata;
}

export function createCall(channel: Channel, path: string, deadline: number, caller: Credentials): ChannelCall {
  const call = channel.createCall(path, deadline, null, null, null);
  if (caller.callCredentials) call.setCredentials(caller.callCredentials);
  return call;
}

/** Sends an attempt as an ordinary call of its method, which the server's interceptors see. */
export function sendAlone(channel: Channel, attempt: Attempt, done: (reply: Reply) => void): ChannelCall {
  const { payload } = attempt;
  const metadata = metadataOf(payload);
  metadata.set(Key.requestId, payload.requestId);
  metadata.set(Key.floor, String(attempt.floor));
  const call = createCall(channel, payload.path, payload.deadline, payload);
  const messages: Buffer[] = [];
  let headers: Header[] = [];
  let replyBytes = 0;
  attempt.sent = true;
  call.start(metadata, {
    onReceiveMetadata(received) {
      headers = toHeaders(received);
    },
    onReceiveMessage(message: Buffer) {
      messages.push(message);
      replyBytes += message.length;
      if (replyBytes > 2 * LIMITS.replyBytes)
        call.cancelWithStatus(status.RESOURCE_EXHAUSTED, "the reply is too large");
      else call.startRead();
    },
    onReceiveStatus(ending) {
      const number = (key: string): number => parseWholeNumber(metadataText(ending.metadata, key)) ?? 0;
      const outcome = {
        code: ending.code,
        details: ending.details,
        headers,
        trailers: toHeaders(ending.metadata),
        messages,
      };
      const late = ending.code === status.DEADLINE_EXCEEDED;
      if (isConnectionFailure(ending)) done(lost(attempt, ending.details, late ? ending.code : Code.unavailable));
      else done({ position: number(Key.position), priority: number(Key.priority), outcome });
    },
  });
  call.startRead();
  writeAll(call, payload.messages);
  return call;
}

/** grpc-js takes one message at a time. */
function writeAll(call: ChannelCall, messages: readonly Buffer[], index = 0): void {
  const message = messages[index];
  const last = index >= messages.length - 1;
  if (message !== undefined) {
    call.sendMessageWithContext(last ? {} : { callback: () => writeAll(call, messages, index + 1) }, message);
  }
  if (last) call.halfClose();
}

/** A status from a handler has a position and one from a replica has a fate. An interceptor's has neither. */
function isConnectionFailure({ code, details, metadata }: StatusObject): boolean {
  if (metadata.get(Key.position).length > 0 || metadata.get(FATE_TRAILER).length > 0) return false;
  if (code === status.INTERNAL) return details.includes("RST_STREAM");
  return code === status.UNAVAILABLE || code === status.CANCELLED || code === status.DEADLINE_EXCEEDED;
}
