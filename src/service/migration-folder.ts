import { existsSync, readdirSync, statSync } from "node:fs";
import { join, relative } from "node:path";
import { messageOf, UserError } from "../base/errors.js";
import { readTextFile } from "../config/text-file.js";
import type { Migrations } from "../state/state-file.js";

const JOURNAL = join("meta", "_journal.json");
/** Drizzle ends a statement here, with or without a semicolon. To SQLite it is a comment. */
const BARE_BREAKPOINT = /(?<![;\s])(\s*)(--> statement-breakpoint)/g;
const DOWN_FILE = /(^|[._-])down\.sql$/i;
const DOWN_SECTION = /^--\s*(migrate:down|\+goose down|\+migrate down|down\s*$)/im;

/** The SQL files of a folder as drizzle-kit or Prisma writes it, or as a person numbers them. */
export function readMigrationFolder(folder: string): Migrations {
  if (!isFolder(folder)) {
    throw new UserError(`migrations must be a list of SQL strings or a folder, and there is no folder ${folder}`);
  }
  const found = readdirSync(folder)
    .filter((name) => !name.startsWith(".") && name !== "meta")
    .sort(byNumbers)
    .flatMap((name) => scriptAt(join(folder, name)));
  const files = existsSync(join(folder, JOURNAL)) ? inJournalOrder(folder, found) : found;
  if (files.length === 0) throw new UserError(`migrations: ${folder} has no NAME.sql and no NAME/migration.sql`);
  return { migrations: files.map(readScript), migrationNames: files.map((file) => relative(folder, file)) };
}

function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory();
  } catch {
    return false;
  }
}

/** 2 goes before 10. It uses no locale, since every replica must find the same order. */
function byNumbers(one: string, other: string): number {
  const key = (name: string): string => `${name.replace(/\d+/g, (digits) => digits.padStart(30, "0"))}\0${name}`;
  return key(one) < key(other) ? -1 : 1;
}

function scriptAt(path: string): string[] {
  if (!isFolder(path)) return /\.sql$/i.test(path) && !DOWN_FILE.test(path) ? [path] : [];
  // Skipping it would give its place to the next one.
  return [join(path, "migration.sql")];
}

function inJournalOrder(folder: string, found: readonly string[]): string[] {
  const journal = join(folder, JOURNAL);
  const text = readTextFile(journal);
  let listed: string[];
  try {
    listed = (JSON.parse(text) as { entries: { tag: string }[] }).entries.map(({ tag }) => join(folder, `${tag}.sql`));
  } catch (error) {
    throw new UserError(`${journal} is not a journal of drizzle-kit: ${messageOf(error)}`);
  }
  const stray = found.find((file) => !listed.includes(file));
  if (stray === undefined) return listed;
  throw new UserError(`${stray} is not in ${JOURNAL}; remove it, or make it with drizzle-kit generate --custom`);
}

function readScript(file: string): string {
  const sql = readTextFile(file);
  if (DOWN_SECTION.test(sql)) {
    throw new UserError(`${file} has a "down" section, which would run too and undo the migration; remove it`);
  }
  return sql.replace(BARE_BREAKPOINT, "$1;$2");
}
