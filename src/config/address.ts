import { BlockList, isIP, isIPv6 } from "node:net";

export interface Address {
  /** A DNS name or an IP address, without brackets. */
  readonly host: string;
  readonly port: number;
}

const DNS_NAME = /^(?![\d.]+$)\w([\w-]*\w)?(\.\w([\w-]*\w)?)*\.?$/;
const loopback = new BlockList();
loopback.addSubnet("127.0.0.0", 8);
loopback.addAddress("::1", "ipv6");

export function isHost(host: string): boolean {
  return isIP(host) !== 0 || (host.length <= 253 && DNS_NAME.test(host));
}

/** Reads host:port or [IPv6]:port. */
export function parseAddress(address: string): Address | undefined {
  const [, bracketed, plain, digits] = /^(?:\[(.+)\]|([^:]+)):([1-9]\d{0,4})$/.exec(address) ?? [];
  const host = bracketed ?? plain;
  if (host === undefined || Number(digits) > 65_535) return undefined;
  return (bracketed === undefined ? isHost(host) : isIPv6(host)) ? { host, port: Number(digits) } : undefined;
}

export function formatAddress({ host, port }: Address): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isLoopback(host: string): boolean {
  if (isIP(host) === 0) return /^localhost\.?$/i.test(host);
  return loopback.check(host, isIPv6(host) ? "ipv6" : "ipv4");
}
