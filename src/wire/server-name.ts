import { isIP } from "node:net";
import type { ChannelOptions } from "@grpc/grpc-js";

const REFUSES_IP_AS_NAME = Number.parseInt(process.versions.node, 10) >= 25;
const HOST = /^(?:dns:(?:\/\/[^/]*)?\/?|ipv[46]:)?(?:\[([^\]]+)\]|([\d.]+)(?:[:,]|$))/;

/**
 * The options for a channel to `address`. grpc-js gives TLS the host as the server's name, and Node refuses an IP
 * address there from release 25 on. With a final dot it passes, and the certificate is still checked for that address.
 */
export function withServerName(address: string, options: ChannelOptions): ChannelOptions {
  const [, v6, host = v6 ?? ""] = HOST.exec(address) ?? [];
  return REFUSES_IP_AS_NAME && isIP(host) ? { "grpc.ssl_target_name_override": `${host}.`, ...options } : options;
}
