import { parse } from "yaml";
import { UserError } from "../base/errors.js";
import type { Config } from "../config/config.js";
import { readTextFile } from "../config/text-file.js";
import type { IdentityHook, IdentitySettings } from "./identity.js";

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
