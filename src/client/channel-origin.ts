import { type CallCredentials, Channel, ChannelCredentials, type ChannelOptions, status } from "@grpc/grpc-js";
import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import { withoutOwnName, withServerName } from "../wire/server-name.js";
import type { ChannelCall } from "./attempt.js";

export interface ClientInterceptorOptions {
  /** Sent as eropsar-client-id, unless a call's own metadata has that key. */
  readonly clientId?: string;
  /** More replicas to start from, in case the client's own address is down at the first call. */
  readonly addresses?: readonly string[];
  /** `ChannelCredentials` for the connections to the replicas. By default those of the client. */
  readonly credentials?: { compose(callCredentials: never): unknown };
  /** For the connections to the replicas, on top of those of the client. */
  readonly channelOptions?: ChannelOptions;
}

/** How to reach the group. */
export interface Origin {
  readonly addresses: readonly string[];
  /** The part of the channels' credentials that makes metadata for each call. */
  readonly callCredentials: CallCredentials | undefined;
  connect(address: string): Channel;
}

/**
 * grpc-js does not tell an interceptor about its channel. If this shape changes, we ask for credentials.
 * Credentials work only with the copy of grpc-js that made them, so the channel's class is needed too.
 */
interface CallInternals {
  readonly channel?: { readonly credentials?: unknown; readonly options?: ChannelOptions };
}

const DEFAULT_OPTIONS: ChannelOptions = {
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 1000,
  "grpc.dns_min_time_between_resolutions_ms": 1000,
  "grpc.enable_channelz": 0,
  "grpc-node.flow_control_window": 1024 * 1024,
};

/** Learns the address and the security of the client from a call that is never started. */
export function findOrigin(
  settings: ClientInterceptorOptions,
  probe: Pick<ChannelCall, "getPeer" | "cancelWithStatus">,
): Origin {
  const target = probe.getPeer();
  probe.cancelWithStatus(status.CANCELLED, "only the address was needed");
  if ("nextCall" in probe) {
    throw new UserError("clientInterceptor() must be the last of the interceptors: those after it would never run");
  }
  // Below the interceptors, a channel's call is wrapped once.
  const { channel } = ("call" in probe ? probe.call : probe) as CallInternals;
  const credentials = (settings.credentials ?? channel?.credentials) as ChannelCredentials | undefined;
  const ClientsChannel = credentials instanceof ChannelCredentials ? Channel : (channel?.constructor as typeof Channel);
  if (typeof credentials?.compose !== "function" || ClientsChannel === undefined) {
    throw new UserError("clientInterceptor() cannot use this client's credentials: pass credentials from grpc-js");
  }
  const {
    "grpc.http_connect_target": behindProxy,
    "grpc.http_connect_creds": _proxyCredentials,
    "grpc.service_config": _timeoutsAndRetries,
    ...inherited
  } = channel?.options ?? {};
  const chosen = { ...DEFAULT_OPTIONS, ...withoutOwnName(target, inherited), ...settings.channelOptions };
  const receiveBytes = chosen["grpc.max_receive_message_length"] ?? 0;
  const options = {
    ...chosen,
    // The largest reply must fit in a frame with others.
    "grpc.max_receive_message_length": receiveBytes === -1 ? -1 : Math.max(receiveBytes, 2 * LIMITS.replyBytes),
    "grpc.enable_retries": 0,
    // In the shared pool a new channel would inherit the dead connection and the backoff of an old one.
    "grpc.use_local_subchannel_pool": 1,
  };
  return {
    addresses: [behindProxy ?? target, ...(settings.addresses ?? [])].map((address) =>
      address.replace(/^dns:(?!\/)/, ""),
    ),
    callCredentials: (credentials as { callCredentials?: CallCredentials }).callCredentials,
    connect: (address) => new ClientsChannel(address, credentials, withServerName(address, options)),
  };
}
