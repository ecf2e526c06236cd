import { isIP } from "node:net";
import type { ChannelOptions } from "@grpc/grpc-js";

const REFUSES_IP_AS_NAME = Number.parseInt(process.versions.node, 10) >= 25;
const SERVER_NAME = "grpc.ssl_target_name_override";
const HOST = /^(?:dns:(?:\/\/[^/]*)?\/?|ipv[46]:)?(?:\[([^\]]+)\]|([\d.]+)(?:[:,]|$))/;

/**
 * The options for a channel to `address`. grpc-js gives TLS the host as the server's name, and Node refuses an IP
 * address there from release 25 on. With a final dot it passes, and the certificate is still checked for that address.
 */
export function withServerName(address: string, options: ChannelOptions): ChannelOptions {
  const host = ipOf(address);
  return REFUSES_IP_AS_NAME && host ? { [SERVER_NAME]: `${host}.`, ...options } : options;
}

/** The options of a channel to `address`, for others. A name that only spells out that address holds for no other. */
export function withoutOwnName(address: string, options: ChannelOptions): ChannelOptions {
  const { [SERVER_NAME]: name, ...others } = options;
  return name === `${ipOf(address)}.` ? others : options;
}

function ipOf(address: string): string | undefined {
  const [, v6, host = v6 ?? ""] = HOST.exec(address) ?? [];
  return isIP(host) ? host : undefined;
}
