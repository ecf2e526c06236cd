import { createHash } from "node:crypto";
import type { PeerCertificate } from "node:tls";
import { type Metadata, status } from "@grpc/grpc-js";
import { parse } from "yaml";
import { UserError } from "../base/errors.js";
import type { Config } from "../config/config.js";
import { readTextFile } from "../config/text-file.js";
import { Key, metadataText } from "../wire/metadata.js";

/** What is known about a caller before it is identified. */
export interface Caller {
  /** All of the call's metadata, credentials included. */
  readonly metadata: Metadata;
  /** Its address and port. */
  readonly peer: string;
  /** Present only when TLS has verified it. */
  readonly certificate: PeerCertificate | undefined;
}

/** Returns the caller's client id. It refuses the caller by returning undefined or by throwing. */
export type IdentityHook = (caller: Caller) => string | undefined | Promise<string | undefined>;

export type IdentitySettings =
  | { readonly from: "metadata" }
  | { readonly from: "certificate" }
  /** `tokens` maps each bearer token to its client id. */
  | { readonly from: "token"; readonly tokens: Readonly<Record<string, string>> }
  | { readonly from: "hook"; readonly hook: IdentityHook };

/** Returns the client id, or throws. `claimedId` is the caller's eropsar-client-id, or empty. */
export type Identify = (caller: Caller, claimedId: string) => string | Promise<string>;

/** Its message goes to the caller, so it never holds a credential. */
export class IdentityError extends Error {
  override readonly name = "IdentityError";
  constructor(
    message: string,
    readonly code: status = status.UNAUTHENTICATED,
  ) {
    super(message);
  }
}

const HOOK_TIMEOUT_MS = 10_000;

export function createIdentify(settings: IdentitySettings = { from: "metadata" }): Identify {
  switch (settings.from) {
    case "metadata":
      return (_caller, claimedId) => claimedId;
    case "certificate":
      return (caller, claimedId) => confirmed(commonName(caller), claimedId);
    case "token":
      return byToken(settings.tokens);
    case "hook":
      return (caller) => {
        const found = settings.hook(caller);
        return typeof found === "object" && found !== null ? inTime(found).then(accepted) : accepted(found);
      };
  }
}

function confirmed(clientId: string, claimedId: string): string {
  if (claimedId === "" || claimedId === clientId) return clientId;
  const message = `these credentials belong to ${JSON.stringify(clientId)}, but ${Key.clientId} names another client`;
  throw new IdentityError(message, status.PERMISSION_DENIED);
}

function commonName({ certificate }: Caller): string {
  if (certificate === undefined) throw new IdentityError("a client certificate is required");
  const name: unknown = certificate.subject?.CN;
  if (typeof name === "string" && name !== "") return name;
  throw new IdentityError("the client certificate must have exactly one common name");
}

function byToken(tokens: Readonly<Record<string, string>>): Identify {
  // Only digests are compared, so the time that a lookup takes says nothing about any token.
  const digest = (token: string): string => createHash("sha256").update(token).digest("base64");
  const clients = new Map(Object.entries(tokens).map(([token, clientId]) => [digest(token), clientId]));
  return (caller, claimedId) => {
    const token = /^bearer +(\S+)$/i.exec(metadataText(caller.metadata, "authorization") ?? "")?.[1];
    if (token === undefined) throw new IdentityError("the metadata authorization: Bearer TOKEN is required");
    const clientId = clients.get(digest(token));
    if (clientId === undefined) throw new IdentityError("the bearer token is not known");
    return confirmed(clientId, claimedId);
  };
}

function accepted(clientId: unknown): string {
  if (typeof clientId === "string") return clientId;
  throw new IdentityError("the caller was not identified");
}

function inTime<T>(answer: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(new IdentityError("the identity hook did not answer", status.UNAVAILABLE));
    const timer = setTimeout(giveUp, HOOK_TIMEOUT_MS).unref();
    Promise.resolve(answer)
      .then(resolve, reject)
      .finally(() => clearTimeout(timer));
  });
}

export function identitySettings({ identity }: Config, hook: IdentityHook | undefined): IdentitySettings {
  if (identity.from === "token") return { from: "token", tokens: readTokens(identity.tokensFile ?? "") };
  if (identity.from !== "hook") return { from: identity.from };
  if (hook !== undefined) return { from: "hook", hook };
  throw new UserError("identity.from is hook, but the service module has no function identify");
}

/** A YAML map from client id to token. No message quotes the file, since any part of it may be a secret. */
function readTokens(file: string): Record<string, string> {
  const text = readTextFile(file);
  let tokens: [string, unknown][] = [];
  try {
    const parsed: unknown = parse(text, { schema: "failsafe", logLevel: "error" });
    if (typeof parsed === "object" && parsed !== null && !Array.isArray(parsed)) tokens = Object.entries(parsed);
  } catch {}
  if (tokens.length === 0 || tokens.some(([, token]) => typeof token !== "string" || !/^\S+$/.test(token))) {
    throw new UserError(`identity.tokensFile ${file} must have one line "client: token" for each client`);
  }
  const clients = Object.fromEntries(tokens.map(([client, token]) => [token, client]));
  if (Object.keys(clients).length < tokens.length) throw new UserError(`two clients in ${file} have the same token`);
  return clients;
}
