import type Database from "better-sqlite3";
import { decode, encode } from "../base/codec.js";
import { LIMITS } from "../base/limits.js";
import type { RequestName } from "../execution/executor/protocol.js";
import { checksumOfMessages } from "../execution/executor/reply-table.js";
import type { WriteConnection } from "../state/connections/write-connection.js";
import type { Circumstances } from "../state/run.js";
import { type Call, Code, callCodec, type Outcome, outcomeCodec } from "../wire/call.js";

// No rowids, so that starting a workflow leaves a handler's last_insert_rowid() alone.
export const WORKFLOW_TABLES = `
  CREATE TABLE IF NOT EXISTS _eropsar_workflows (
    id INTEGER PRIMARY KEY, state TEXT NOT NULL, due_at INTEGER, priority INTEGER NOT NULL, method TEXT NOT NULL,
    key TEXT, client TEXT NOT NULL, request_id TEXT, has_caller INTEGER NOT NULL, started_at INTEGER NOT NULL,
    cancelled INTEGER NOT NULL, failures INTEGER NOT NULL, detail TEXT NOT NULL, seed BLOB NOT NULL,
    call BLOB NOT NULL, journal TEXT NOT NULL
  ) WITHOUT ROWID;
  CREATE INDEX IF NOT EXISTS _eropsar_workflows_due ON _eropsar_workflows (priority, due_at) WHERE due_at NOT NULL;
  CREATE INDEX IF NOT EXISTS _eropsar_workflows_active ON _eropsar_workflows (state)
    WHERE state IN ('running', 'stuck');
  CREATE UNIQUE INDEX IF NOT EXISTS _eropsar_workflows_key ON _eropsar_workflows (key) WHERE key NOT NULL;
  CREATE INDEX IF NOT EXISTS _eropsar_workflows_request ON _eropsar_workflows (client, request_id)
    WHERE request_id NOT NULL;
  CREATE TABLE IF NOT EXISTS _eropsar_workflow_ends (
    number INTEGER PRIMARY KEY, id INTEGER NOT NULL UNIQUE, method TEXT NOT NULL, client TEXT NOT NULL, request_id TEXT,
    messages INTEGER NOT NULL, has_caller INTEGER NOT NULL, bytes_before INTEGER NOT NULL, outcome BLOB NOT NULL
  ) WITHOUT ROWID;
  CREATE INDEX IF NOT EXISTS _eropsar_workflow_ends_request ON _eropsar_workflow_ends (client, request_id)
    WHERE request_id NOT NULL;
  CREATE TABLE IF NOT EXISTS _eropsar_signals (
    number INTEGER PRIMARY KEY, name TEXT NOT NULL, sent_at INTEGER NOT NULL, value TEXT NOT NULL) WITHOUT ROWID;
  CREATE INDEX IF NOT EXISTS _eropsar_signals_name ON _eropsar_signals (name);
  CREATE TABLE IF NOT EXISTS _eropsar_signal_waits (name TEXT, id INTEGER, PRIMARY KEY (name, id)) WITHOUT ROWID;
  CREATE INDEX IF NOT EXISTS _eropsar_signal_waits_id ON _eropsar_signal_waits (id);
  CREATE TABLE IF NOT EXISTS _eropsar_workflow_counts (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;`;

/** "scheduled" has not begun. "stuck" has a problem, and is tried again less and less often. */
export type WorkflowState = "scheduled" | "running" | "waiting" | "stuck";

export interface WorkflowRow {
  readonly id: number;
  readonly state: WorkflowState;
  readonly due_at: number | null;
  readonly priority: number;
  readonly method: string;
  readonly key: string | null;
  readonly client: string;
  readonly request_id: string | null;
  readonly has_caller: number;
  readonly started_at: number;
  readonly cancelled: number;
  readonly failures: number;
  /** What it waits for, or why it is stuck. */
  readonly detail: string;
  readonly seed: Buffer;
  /** An encoded Call. */
  readonly call: Buffer;
  /** Empty until it has begun. */
  readonly journal: string;
}

export interface EndRow {
  readonly number: number;
  readonly id: number;
  readonly method: string;
  readonly messages: number;
  readonly has_caller: number;
  /** An encoded Outcome. */
  readonly outcome: Buffer;
}

/** As a `due_at`. The time of the request would make a clock that ran ahead hold the workflow up. */
export const AT_ONCE = 0;
export const CANCELLED = { code: Code.cancelled, message: "the workflow was cancelled" } as const;
const SIGNAL_LIFE_MS = 86_400_000;
const LONGEST_PAUSE_MS = 3_600_000;

type Prepare = (sql: string) => Database.Statement;

export function rowOf(state: WriteConnection, id: number): WorkflowRow | undefined {
  return state.statement("SELECT * FROM _eropsar_workflows WHERE id = ?").get(id) as WorkflowRow | undefined;
}

/** The workflow that a request id has started, open or ended. "reused" if that was for another call. */
export function findByRequest(prepare: Prepare, name: RequestName): number | "reused" | undefined {
  const { clientId, requestId, method, messages } = name;
  const find = (table: string): unknown =>
    prepare(`SELECT * FROM ${table} WHERE client = ? AND request_id = ?`).get(clientId, requestId);
  const open = find("_eropsar_workflows") as WorkflowRow | undefined;
  const found = open ? { ...open, messages: checksumOf(open) } : (find("_eropsar_workflow_ends") as EndRow | undefined);
  return found && (found.method === method && found.messages === messages ? found.id : "reused");
}

const checksumOf = ({ call }: WorkflowRow): number => checksumOfMessages(decode(callCodec, call).messages);

/** Adds to a counter, and returns what it is then. Counting the rows would take longer with every one. */
function count(state: WriteConnection, name: "started" | "open" | "sent" | "signals", by: number): number {
  const add = `INSERT INTO _eropsar_workflow_counts VALUES (:name, :by)
    ON CONFLICT DO UPDATE SET value = value + :by RETURNING value`;
  return Number(state.statement(add).pluck().get({ name, by }));
}

function takeRoom(state: WriteConnection, name: "open" | "signals", limit: number, what: string): void {
  if (count(state, name, 1) <= limit) return;
  count(state, name, -1);
  throw Object.assign(new Error(`the group has its limit of ${limit} ${what}`), { code: Code.resourceExhausted });
}

export interface Start {
  readonly call: Call;
  readonly key?: string | undefined;
  readonly hasCaller?: boolean;
  readonly dueAt?: number;
}

/** It gets the client and the priority of the request that starts it. */
export function addWorkflow(state: WriteConnection, by: Circumstances, seed: Buffer, start: Start): number {
  const { call, key = null, hasCaller = false, dueAt = AT_ONCE } = start;
  takeRoom(state, "open", LIMITS.openWorkflows, "open workflows");
  const id = count(state, "started", 1);
  const fields = [
    dueAt,
    by.priority,
    call.method,
    key,
    by.clientId,
    call.requestId || null,
    Number(hasCaller),
    by.time,
  ];
  const values = [id, ...fields, seed, encode(callCodec, call)];
  state
    .statement("INSERT INTO _eropsar_workflows VALUES (?, 'scheduled', ?, ?, ?, ?, ?, ?, ?, ?, 0, 0, '', ?, ?, '')")
    .run(values);
  state.wrote("workflow", values);
  return id;
}

export function removeWorkflow(state: WriteConnection, id: number): void {
  state.statement("DELETE FROM _eropsar_workflows WHERE id = ?").run(id);
  setSignalWaits(state, id, []);
  count(state, "open", -1);
}

/** Keeps the outcome for the caller, or for the log if it is a failure that nobody else would see. */
export function keepOutcome(state: WriteConnection, row: WorkflowRow, outcome: Outcome): void {
  if (!row.has_caller && (outcome.code === Code.ok || outcome.code === Code.cancelled)) return;
  const last = "SELECT number, bytes_before + length(outcome) AS bytes FROM _eropsar_workflow_ends ORDER BY 1 DESC";
  const { number = 0, bytes = 0 } = (state.statement(last).get() ?? {}) as { number?: number; bytes?: number };
  const data = encode(outcomeCodec, outcome);
  state
    .statement("INSERT INTO _eropsar_workflow_ends VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")
    .run(number + 1, row.id, row.method, row.client, row.request_id, checksumOf(row), row.has_caller, bytes, data);
  state
    .statement(`DELETE FROM _eropsar_workflow_ends WHERE number < (
      SELECT number FROM _eropsar_workflow_ends WHERE number > ? AND bytes_before >= ? ORDER BY number LIMIT 1)`)
    .run(number + 1 - LIMITS.storedReplies, bytes + data.length - LIMITS.storedReplyBytes);
  state.wrote("workflow", [row.id, data]);
  state.wantsCommit = true;
}

export function makeDue(state: WriteConnection, id: number): void {
  state.statement(`UPDATE _eropsar_workflows SET due_at = ${AT_ONCE} WHERE id = ?`).run(id);
  state.wantsCommit = true;
}

export function markStuck(
  state: WriteConnection,
  row: WorkflowRow,
  problem: string,
  now: number,
  leastPauseMs = 0,
): void {
  const dueAt = now + Math.min(Math.max(1000 * 2 ** Math.min(row.failures, 20), leastPauseMs), LONGEST_PAUSE_MS);
  state
    .statement("UPDATE _eropsar_workflows SET state = 'stuck', due_at = ?, failures = ?, detail = ? WHERE id = ?")
    .run(dueAt, row.failures + 1, problem, row.id);
  state.wantsCommit = true;
}

/** One that has not begun is dropped. Any other learns of it in its next sleep, wait or repeat. Its key is free now. */
export function cancelWorkflow(state: WriteConnection, row: WorkflowRow): void {
  state.wrote("workflow", [row.id]);
  if (row.state === "scheduled") {
    removeWorkflow(state, row.id);
    return;
  }
  state.statement("UPDATE _eropsar_workflows SET cancelled = 1, key = NULL WHERE id = ?").run(row.id);
  makeDue(state, row.id);
}

/** True once for each cancellation, so that the workflow can go on to undo its steps. */
export function takeCancellation(state: WriteConnection, id: number): boolean {
  return state.statement("UPDATE _eropsar_workflows SET cancelled = 0 WHERE id = ? AND cancelled").run(id).changes > 0;
}

export function setSignalWaits(state: WriteConnection, id: number, names: readonly string[]): void {
  state.statement("DELETE FROM _eropsar_signal_waits WHERE id = ?").run(id);
  for (const name of names) state.statement("INSERT OR IGNORE INTO _eropsar_signal_waits VALUES (?, ?)").run(name, id);
}

/** A signal is kept until a workflow takes it, since a webhook may come before the wait begins. */
export function addSignal(state: WriteConnection, name: string, value: string, now: number): void {
  const expired = state
    .statement(`DELETE FROM _eropsar_signals
      WHERE number IN (SELECT number FROM _eropsar_signals ORDER BY number LIMIT 16) AND sent_at < ?`)
    .run(now - SIGNAL_LIFE_MS).changes;
  count(state, "signals", -expired);
  takeRoom(state, "signals", LIMITS.keptSignals, "signals that no workflow has taken");
  state.statement("INSERT INTO _eropsar_signals VALUES (?, ?, ?, ?)").run(count(state, "sent", 1), name, now, value);
  state.wrote("signal", [name, value]);
  const waiting = state.statement("SELECT id FROM _eropsar_signal_waits WHERE name = ?").pluck().all(name);
  for (const id of waiting) makeDue(state, Number(id));
}

/** The oldest that was sent by `until`, and had not expired at `since`. */
export function takeSignal(state: WriteConnection, name: string, since: number, until: number): string | undefined {
  const take = `DELETE FROM _eropsar_signals WHERE number = (
    SELECT min(number) FROM _eropsar_signals WHERE name = ? AND sent_at BETWEEN ? AND ?) RETURNING value`;
  const value = state
    .statement(take)
    .pluck()
    .get(name, since - SIGNAL_LIFE_MS, until) as string | undefined;
  if (value !== undefined) count(state, "signals", -1);
  return value;
}
