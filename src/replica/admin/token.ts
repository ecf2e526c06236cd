import { createHash, randomBytes, timingSafeEqual } from "node:crypto";
import { existsSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { UserError } from "../../base/errors.js";
import type { Config } from "../../config/config.js";
import { readTextFile } from "../../config/text-file.js";

const SHORTEST_TOKEN = 16;

/** With no file configured, each replica keeps a token of its own where only its user can read it. */
export function adminTokenFile(config: Config, id: string): string {
  return config.adminTokenFile ?? join(config.dataDir, id, "admin-token");
}

export function readAdminToken(file: string): string {
  const token = readTextFile(file).trim();
  if (token.length >= SHORTEST_TOKEN && /^[!-~]+$/.test(token)) return token;
  throw new UserError(`${file} must hold one token of at least ${SHORTEST_TOKEN} ASCII characters, with no spaces`);
}

export type TokenCheck = (authorizationHeader: unknown) => boolean;

export function adminTokenCheck(config: Config, id: string): TokenCheck {
  const file = adminTokenFile(config, id);
  if (config.adminTokenFile === undefined && !existsSync(file)) {
    writeFileSync(`${file}.new`, `${randomBytes(24).toString("base64url")}\n`, { mode: 0o600, flush: true });
    renameSync(`${file}.new`, file);
  }
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  const expected = digest(`Bearer ${readAdminToken(file)}`);
  return (authorization) => typeof authorization === "string" && timingSafeEqual(digest(authorization), expected);
}
