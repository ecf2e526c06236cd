import type { IncomingMessage } from "node:http";
import { isIP } from "node:net";
import { isLoopback, parseAddress } from "../config/address.js";
import type { RunningReplica } from "../replica/running-replica.js";
import { HttpError } from "./http.js";

/** Each level includes the checks of those before it. */
export type Level = "probe" | "public" | "page" | "viewer" | "admin";

export const SECURITY_HEADERS: Readonly<Record<string, string>> = {
  "content-security-policy": [
    "default-src 'none'",
    ...["script-src", "style-src", "img-src", "connect-src"].map((source) => `${source} 'self'`),
    ...["base-uri", "form-action", "frame-ancestors", "trusted-types"].map((use) => `${use} 'none'`),
    "require-trusted-types-for 'script'",
  ].join("; "),
  "cross-origin-resource-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "referrer-policy": "same-origin",
  "cache-control": "no-store",
};

/** Who may ask for what. The only credential is a bearer token, which a browser never sends of its own accord. */
export class Access {
  /** The server is bound to loopback, so whoever reaches it may watch. */
  readonly local: boolean;
  readonly #names: ReadonlySet<string>;

  constructor(
    private readonly replica: RunningReplica,
    boundHost: string,
  ) {
    const { httpAddress = "", address, peerAddress } = replica.self;
    const hosts = [httpAddress, address, peerAddress].flatMap((own) => parseAddress(own)?.host ?? []);
    this.local = isLoopback(boundHost);
    this.#names = new Set([...hosts, "localhost"].map(canonical));
  }

  isAdmin(request: IncomingMessage): boolean {
    return this.replica.hasAdminToken(request.headers.authorization);
  }

  check(request: IncomingMessage, level: Level): void {
    if (level === "probe") return;
    this.#checkHost(request);
    if (level === "public") return;
    if (isCrossSite(request)) throw new HttpError(403, "requests from other sites are refused");
    if (level === "page" || (level === "viewer" && this.local) || this.isAdmin(request)) return;
    throw new HttpError(401, "the admin token is missing or wrong");
  }

  /** Against DNS rebinding. Beyond loopback, TLS does this job, and the certificate lists the names. */
  #checkHost({ headers }: IncomingMessage): void {
    if (!this.local && this.replica.tls !== undefined) return;
    const host = canonical((headers.host ?? "").replace(/:\d+$/, "").replace(/^\[(.*)\]$/, "$1"));
    if (isIP(host) !== 0 || this.#names.has(host)) return;
    throw new HttpError(421, "this replica answers to an IP address, localhost, or a host name in its own addresses");
  }
}

function canonical(host: string): string {
  return host.toLowerCase().replace(/\.$/, "");
}

/** Browsers send Sec-Fetch-Site to loopback and over TLS, and Origin elsewhere. Other programs send neither. */
function isCrossSite({ headers }: IncomingMessage): boolean {
  const site = headers["sec-fetch-site"];
  if (site !== undefined) return site !== "same-origin" && site !== "none";
  return headers.origin !== undefined && headers.origin.replace(/^https?:\/\//, "") !== headers.host;
}
