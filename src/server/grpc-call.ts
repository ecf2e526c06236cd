import type { EventEmitter } from "node:events";
import type { PeerCertificate } from "node:tls";
import type { Metadata, ServerUnaryCall, ServerWritableStream, sendUnaryData } from "@grpc/grpc-js";
import { certificateOf } from "../transport/tls.js";
import { Code, type Reply } from "../wire/call.js";
import { Key, metadataText, toMetadata, trailersOf } from "../wire/metadata.js";
import type { Caller } from "./identity.js";
import { OpenCall, type OpenCalls } from "./open-calls.js";
import { refuseHeaders, type Status, safeguard, sendableStatus, statusOfError } from "./sending.js";

/** What the four kinds of grpc-js server call have in common. */
export type GrpcCall = EventEmitter &
  Pick<ServerUnaryCall<unknown, unknown>, "metadata" | "sendMetadata" | "getPeer" | "getAuthContext" | "getDeadline">;
/** Absent when the response is a stream. */
export type GrpcCallback = sendUnaryData<unknown> | undefined;

/** Reading the peer and the certificate is slow, and most ways to identify need neither. */
export class GrpcCaller implements Caller {
  #peer: string | undefined;
  #certificate: PeerCertificate | undefined;

  constructor(private readonly call: GrpcCall) {}

  get metadata(): Metadata {
    return this.call.metadata;
  }

  get peer(): string {
    this.#peer ??= this.call.getPeer();
    return this.#peer;
  }

  get certificate(): PeerCertificate | undefined {
    this.#certificate ??= certificateOf(this.call);
    return this.#certificate;
  }
}

/** Sends headers, messages, status and trailers. `messages` are the reply's, in the form that the method registered. */
export function respond(call: GrpcCall, callback: GrpcCallback, reply: Reply, messages: readonly unknown[]): void {
  const { outcome } = reply;
  const headers = outcome.headers.length > 0 ? toMetadata(outcome.headers) : undefined;
  const refused = headers && refuseHeaders(headers);
  if (headers && !refused) call.sendMetadata(headers);
  const { code, details, metadata } = refused ?? statusOf(reply);
  if (callback !== undefined) {
    if (code === Code.ok) callback(null, messages[0], metadata);
    else callback({ code, details, metadata });
    return;
  }
  const stream = call as ServerWritableStream<unknown, unknown>;
  for (const message of messages) stream.write(message);
  if (code === Code.ok) stream.end(metadata);
  else stream.emit("error", { code, details, metadata });
}

function statusOf(reply: Reply): Status {
  const { code, details, trailers } = reply.outcome;
  const metadata = trailersOf(reply);
  return details === "" && trailers.length === 0
    ? { code, details, metadata }
    : sendableStatus(code, details, metadata);
}

export function identifyCaller(open: OpenCall, call: GrpcCall, proceed: (clientId: string) => void): void {
  // grpc-js reports a cancellation after every call, but by then the call has ended.
  call.on("cancelled", () => open.cancel());
  open.identify(new GrpcCaller(call), metadataText(call.metadata, Key.clientId) ?? "", proceed);
}

/** A handler that runs on this replica alone, and only for callers who are identified. */
export function guarded<Call extends GrpcCall>(
  openCalls: OpenCalls,
  handler: (call: Call, callback: sendUnaryData<unknown>, clientId: string) => unknown,
): (call: Call, callback?: GrpcCallback) => void {
  return (call, callback) => {
    const open = new OpenCall(openCalls, (reply) => respond(call, callback, reply, []));
    if (!open.hold(0)) return;
    identifyCaller(open, call, async (clientId) => {
      open.leave();
      const answer = safeguard(call, callback);
      try {
        await handler(call, answer as sendUnaryData<unknown>, clientId);
      } catch (error) {
        if (answer) answer(statusOfError(error));
        else call.emit("error", error);
      }
    });
  };
}
