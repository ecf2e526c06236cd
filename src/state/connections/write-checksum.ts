import { crc32 } from "node:zlib";
import { bare, type Token, tokenize } from "../guards/sql-tokens.js";

// Replicas of different releases compare these checksums, so the way they are made can never change.

/** What a statement's text says of its writes. */
interface Gist {
  /** Of the table and the literals. The other words are left out, so that an upgrade may word the same write anew. */
  readonly checksum: number;
  /** The named parameters. An object may have other properties, which are not written. */
  readonly names: readonly string[];
}

const REMEMBERED_GISTS = 1000;
const REMEMBERED_SQL_LENGTH = 10_000;
/** Below this, a loop beats a call into Node. */
const SHORT = 48;
const Tag = { null: 1, number: 2, bigint: 3, text: 4, bytes: 5 } as const;

const gists = new Map<string, Gist>();
const double = new DataView(new ArrayBuffer(8));

/** Adds a writing statement to a run's checksum. The same values into the same table are taken for the same write. */
export function withWrite(checksum: number, sql: string, parameters: readonly unknown[]): number {
  const gist = gists.get(sql) ?? gistOf(sql);
  let sum = mix(checksum, gist.checksum);
  for (const parameter of parameters) {
    if (Array.isArray(parameter)) for (const value of parameter) sum = withValue(sum, value);
    else if (typeof parameter !== "object" || parameter === null || ArrayBuffer.isView(parameter)) {
      sum = withValue(sum, parameter);
    } else for (const name of gist.names) sum = withValue(sum, ownValue(parameter, name));
  }
  return sum >>> 0;
}

/** A getter has been called once already, by the binding. One that fails the second time must not fail the write. */
function ownValue(object: object, name: string): unknown {
  try {
    return Reflect.get(object, name);
  } catch {
    return undefined;
  }
}

function gistOf(sql: string): Gist {
  const tokens = tokenize(sql);
  const names: string[] = [];
  let checksum = withValue(0, tableIn(tokens));
  for (const [index, { kind, text, start, end }] of tokens.entries()) {
    if (kind === "string" || (kind === "word" && /^\d/.test(text))) {
      checksum = withValue(checksum, sql.slice(start, end));
      // better-sqlite3 takes ?1 for a parameter named "1".
      if (bare(tokens, index - 1) === "?") names.push(text);
    } else if (kind === "symbol" && text.length > 1) names.push(sql.slice(start + 1, end));
  }
  const gist = { checksum, names };
  if (gists.size >= REMEMBERED_GISTS) gists.clear();
  if (sql.length <= REMEMBERED_SQL_LENGTH) gists.set(sql, gist);
  return gist;
}

/** For what is no INSERT, UPDATE or DELETE, all of its words. */
function tableIn(tokens: readonly Token[]): string {
  const verb = tokens.findIndex((_, index) => ["into", "update", "delete"].includes(bare(tokens, index)));
  if (verb < 0 || bare(tokens, 0) === "create") return tokens.map(({ text }) => text).join(" ");
  const after = bare(tokens, verb + 1);
  const name = verb + (after === "or" ? 3 : after === "from" ? 2 : 1);
  const table = tokens[bare(tokens, name + 1) === "." ? name + 2 : name]?.text;
  return bare(tokens, verb) === "delete" ? `-${table}` : `+${table}`;
}

function withValue(sum: number, value: unknown): number {
  if (typeof value === "number") {
    if (Number.isNaN(value)) return mix(sum, Tag.null);
    double.setFloat64(0, value + 0);
    return mix(mix(mix(sum, Tag.number), double.getInt32(0)), double.getInt32(4));
  }
  if (typeof value === "string") return withText(mix(mix(sum, Tag.text), value.length), value);
  if (typeof value === "bigint") {
    const near = Number(value);
    return Number.isSafeInteger(near) ? withValue(sum, near) : withText(mix(sum, Tag.bigint), String(value));
  }
  if (!ArrayBuffer.isView(value)) return mix(sum, Tag.null);
  return mix(mix(mix(sum, Tag.bytes), value.byteLength), value.byteLength === 0 ? 0 : crc32(value as Uint8Array));
}

function withText(sum: number, text: string): number {
  if (text.length >= SHORT) return mix(sum, crc32(text));
  let mixed = sum;
  for (let index = 0; index < text.length; index++) mixed = mix(mixed, text.charCodeAt(index));
  return mixed;
}

/** Every bit of `word` reaches the upper bits, which are those that replicas compare. */
function mix(sum: number, word: number): number {
  const once = Math.imul(sum ^ word, 0x9e3779b1);
  return Math.imul(once ^ (once >>> 15), 0x85ebca6b) + 1;
}
