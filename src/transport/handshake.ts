import {
  type ChannelOptions,
  Client,
  Metadata,
  type ServerDuplexStream,
  type ServerWritableStream,
} from "@grpc/grpc-js";
import { parseAddress } from "../config/address.js";
import { commonNameOf, credentialsFor, replicaCommonName, type Tls } from "./tls.js";

/** Who this replica is to its peers. */
export interface PeerIdentity {
  readonly cluster: string;
  readonly id: string;
  readonly peerAddress: string;
  readonly tls: Tls | undefined;
  /** Whether the group has left protocol 1 behind, so that a replica which knows no other must turn this one away. */
  needsProtocol2?(): boolean;
}

export type PeerCall = ServerDuplexStream<Buffer, Buffer> | ServerWritableStream<Buffer, Buffer>;

const PROTOCOLS = ["1", "2"];
const MiB = 1024 * 1024;

export const PEER_OPTIONS: ChannelOptions = {
  // A decision holds at most one window, of up to 5 MiB, from each of 16 members.
  "grpc.max_receive_message_length": 128 * MiB,
  "grpc-node.max_session_memory": 1024,
  "grpc-node.flow_control_window": 4 * MiB,
  // Without pings, TCP would take minutes to give up on a silent path, and as long to find it mended.
  "grpc.keepalive_time_ms": 2000,
  "grpc.keepalive_timeout_ms": 4000,
  "grpc.enable_channelz": 0,
};

/** A new channel looks the name up again, and owes nothing to the backoff of an earlier one. */
export function dial(tls: Tls | undefined, id: string, address: string): Client {
  const options = {
    ...PEER_OPTIONS,
    "grpc.use_local_subchannel_pool": 1,
    "grpc.enable_retries": 0,
    "grpc.enable_http_proxy": 0,
    "grpc.service_config_disable_resolution": 1,
    // An IP address may not be sent as a TLS server name. The certificate is still checked against the address.
    ...(tls && /^[\d.]+:|^\[/.test(address) && { "grpc.ssl_target_name_override": "localhost" }),
  };
  return new Client(`dns:${address}`, credentialsFor(tls, id, parseAddress(address)?.host ?? address), options);
}

/** The details of a failed call, without the time and the notes that grpc-js adds. */
export function plainReason(details: string): string {
  return details
    .replace(/^No connection established\. Last error: |\.? ?Resolution note:.*| \(\d{4}-.*?Z\)/g, "")
    .trim();
}

export function greeting(self: PeerIdentity, to: string): Metadata {
  const metadata = new Metadata();
  metadata.set("eropsar-peer-protocol", self.needsProtocol2?.() ? "2" : "1");
  metadata.set("eropsar-cluster", self.cluster);
  metadata.set("eropsar-from", self.id);
  metadata.set("eropsar-from-address", self.peerAddress);
  metadata.set("eropsar-to", to);
  return metadata;
}

/** The peer behind a call, or why it is turned away. */
export function recognize(self: PeerIdentity, call: PeerCall): { id: string; address: string } | string {
  const field = (name: string): string => String(call.metadata.get(`eropsar-${name}`)[0] ?? "").slice(0, 300);
  const [id, address] = [field("from"), field("from-address")];
  if (!PROTOCOLS.includes(field("peer-protocol"))) {
    return `the caller speaks peer protocol "${field("peer-protocol")}", and this replica speaks ${PROTOCOLS.join(" and ")}`;
  }
  if (self.tls !== undefined && commonNameOf(call) !== replicaCommonName(id)) {
    return `the caller's certificate must have the common name ${replicaCommonName(id)}`;
  }
  if (field("cluster") !== self.cluster || field("to") !== self.id) {
    const wanted = `replica ${field("to")} of cluster ${field("cluster")}`;
    return `${self.peerAddress} is replica ${self.id} of cluster ${self.cluster}, not ${wanted}; check the addresses`;
  }
  if (id === "" || id === self.id || parseAddress(address) === undefined) return "the caller has no id of its own";
  return { id, address };
}
