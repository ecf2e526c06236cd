import type Database from "better-sqlite3";
import { bool, decode, encode, list, struct, text, uint, union } from "../base/codec.js";
import type { SystemMethod } from "../state/system-methods.js";
import { Code, failure, type Outcome, success } from "../wire/call.js";

/** A member of a group. `site` is the run of the replica that it joined through, which gave it `key`. */
interface GroupMember {
  readonly name: string;
  readonly site: string;
  readonly key: number;
}

/** What the log says about one communication group. */
export interface GroupRecord {
  readonly name: string;
  readonly stack: readonly string[];
  /** A client id, or empty. */
  readonly owner: string;
  /** Counts the changes of membership. */
  readonly view: number;
  readonly members: readonly GroupMember[];
  readonly destroyed: boolean;
}

export type GroupChange = { readonly group: string } & (
  | { readonly type: "create"; readonly stack: readonly string[]; readonly owner: string }
  | { readonly type: "destroy"; readonly by: string }
  | ({ readonly type: "join" } & GroupMember)
  | { readonly type: "leave"; readonly site: string; readonly key: number }
  | { readonly type: "expel"; readonly site: string }
);

export const GROUPS = "eropsar:groups";
const MAX_GROUPS = 1024;
const MAX_MEMBERS = 256;

// These bytes are in the log and in the state: a change here needs a new version of both.
const memberFields = { name: text, site: text, key: uint };
export const groupRecordCodec = struct<GroupRecord>({
  name: text,
  stack: list(text),
  owner: text,
  view: uint,
  members: list(struct<GroupMember>(memberFields)),
  destroyed: bool,
});
export const groupChangeCodec = union<GroupChange>({
  create: { group: text, stack: list(text), owner: text },
  destroy: { group: text, by: text },
  join: { group: text, ...memberFields },
  leave: { group: text, site: text, key: uint },
  expel: { group: text, site: text },
});

export const noSuchGroup = (name: string): string => `there is no group ${JSON.stringify(name)}`;

/** The record after a change, or the outcome of one that changes nothing. */
export function changeGroup(record: GroupRecord | undefined, change: GroupChange): GroupRecord | Outcome {
  const group = `group ${JSON.stringify(change.group)}`;
  if (change.type === "create") {
    if (record !== undefined) return failure(Code.alreadyExists, `${group} already exists`);
    return { name: change.group, stack: change.stack, owner: change.owner, view: 0, members: [], destroyed: false };
  }
  if (record === undefined) return failure(Code.notFound, noSuchGroup(change.group));
  const { members, owner } = record;
  const next = { ...record, view: record.view + 1 };
  if (change.type === "destroy") {
    if (owner === "" || owner === change.by) return { ...next, members: [], destroyed: true };
    return failure(Code.permissionDenied, `only its owner, ${JSON.stringify(owner)}, may destroy ${group}`);
  }
  if (change.type === "join") {
    const { name, site, key } = change;
    if (members.some((member) => member.name === name)) {
      return failure(Code.alreadyExists, `${group} already has a member ${JSON.stringify(name)}`);
    }
    if (members.length >= MAX_MEMBERS) return failure(Code.resourceExhausted, `${group} has ${MAX_MEMBERS} members`);
    return { ...next, members: [...members, { name, site, key }] };
  }
  const staying = members.filter(({ site, key }) => site !== change.site || ("key" in change && key !== change.key));
  return staying.length === members.length ? success() : { ...next, members: staying };
}

export const GROUP_TABLE = "CREATE TABLE IF NOT EXISTS _eropsar_groups (name TEXT PRIMARY KEY, record BLOB NOT NULL);";
const SELECT = "SELECT record FROM _eropsar_groups WHERE name = ?";
const recordIn = (row: unknown): GroupRecord | undefined =>
  row === undefined ? undefined : decode(groupRecordCodec, (row as { record: Buffer }).record);

export function readGroup(db: Database.Database, name: string): GroupRecord | undefined {
  return recordIn(db.prepare(SELECT).get(name));
}

/** The system method. Its reply holds the new record, from which every replica learns of a new view. */
export const groupTable: SystemMethod = (message, state) => {
  const change = decode(groupChangeCodec, message);
  const next = changeGroup(recordIn(state.statement(SELECT).get(change.group)), change);
  if ("code" in next) return next;
  const count = (): number => Number(state.statement("SELECT count(*) FROM _eropsar_groups").pluck().get());
  if (change.type === "create" && count() >= MAX_GROUPS) {
    return failure(Code.resourceExhausted, `the cluster has its limit of ${MAX_GROUPS} groups`);
  }
  const record = encode(groupRecordCodec, next);
  state.writable();
  if (next.destroyed) state.statement("DELETE FROM _eropsar_groups WHERE name = ?").run(next.name);
  else state.statement("REPLACE INTO _eropsar_groups VALUES (?, ?)").run(next.name, record);
  return success(record);
};
