import {
  type CallCredentials,
  ChannelCredentials,
  type ChannelOptions,
  InterceptingCall,
  type InterceptorOptions,
  type NextCall,
  status,
} from "@grpc/grpc-js";
import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";

export interface ClientInterceptorOptions {
  /** Sent as eropsar-client-id, unless a call's own metadata has that key. */
  readonly clientId?: string;
  /** More replicas to start from, in case the client's own address is down at the first call. */
  readonly addresses?: readonly string[];
  /** For the connections to the replicas. By default those of the client. */
  readonly credentials?: ChannelCredentials;
  /** For the connections to the replicas, on top of those of the client. */
  readonly channelOptions?: ChannelOptions;
}

/** How to reach the group. */
export interface Origin {
  readonly addresses: readonly string[];
  readonly credentials: ChannelCredentials;
  /** The part of `credentials` that makes metadata for each call. */
  readonly callCredentials: CallCredentials | undefined;
  readonly channelOptions: ChannelOptions;
}

/** grpc-js does not tell an interceptor about its channel. If this shape changes, we ask for credentials. */
interface CallInternals {
  readonly call?: { readonly channel?: { readonly credentials?: unknown; readonly options?: ChannelOptions } };
}

const DEFAULT_OPTIONS: ChannelOptions = {
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 1000,
  "grpc.dns_min_time_between_resolutions_ms": 1000,
  "grpc.enable_channelz": 0,
  "grpc-node.flow_control_window": 1024 * 1024,
};

/** Learns the address and the security of the client from a call that is never started. */
export function findOrigin(settings: ClientInterceptorOptions, options: InterceptorOptions, next: NextCall): Origin {
  const probe = next({ method_definition: options.method_definition });
  const target = probe.getPeer();
  probe.cancelWithStatus(status.CANCELLED, "only the address was needed");
  if (probe instanceof InterceptingCall) {
    throw new UserError("clientInterceptor() must be the last of the interceptors: those after it would never run");
  }
  const channel = (probe as CallInternals).call?.channel;
  const credentials = settings.credentials ?? channel?.credentials;
  if (!(credentials instanceof ChannelCredentials)) {
    throw new UserError(
      "clientInterceptor() cannot use this client's credentials: install one copy of @grpc/grpc-js, or pass credentials",
    );
  }
  const {
    "grpc.http_connect_target": behindProxy,
    "grpc.http_connect_creds": _proxyCredentials,
    "grpc.service_config": _timeoutsAndRetries,
    ...inherited
  } = channel?.options ?? {};
  const chosen = { ...DEFAULT_OPTIONS, ...inherited, ...settings.channelOptions };
  const receiveBytes = chosen["grpc.max_receive_message_length"] ?? 0;
  return {
    addresses: [behindProxy ?? target, ...(settings.addresses ?? [])].map((address) =>
      address.replace(/^dns:(?!\/)/, ""),
    ),
    credentials,
    callCredentials: (credentials as { callCredentials?: CallCredentials }).callCredentials,
    channelOptions: {
      ...chosen,
      // The largest reply must fit in a frame with others.
      "grpc.max_receive_message_length": receiveBytes === -1 ? -1 : Math.max(receiveBytes, 2 * LIMITS.replyBytes),
      "grpc.enable_retries": 0,
      // In the shared pool a new channel would inherit the dead connection and the backoff of an old one.
      "grpc.use_local_subchannel_pool": 1,
    },
  };
}
