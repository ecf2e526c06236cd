import { bool, decode, encode, list, optional, struct, text, uint } from "../base/codec.js";
import { messageOf } from "../base/errors.js";
import { RandomStream } from "../base/random-stream.js";
import { hasStatusCode } from "../service/handlers/response.js";
import { type SystemMethod, type SystemMethods, systemCall } from "../state/system-methods.js";
import { type Call, Code, callCodec, failure, LAZY_SYSTEM_PREFIX, success } from "../wire/call.js";
import {
  addWorkflow,
  CANCELLED,
  cancelWorkflow,
  keepOutcome,
  makeDue,
  markStuck,
  removeWorkflow,
  rowOf,
} from "./tables.js";
/** A replica that has this among its methods knows the requests of workflows. */
export const CAPABILITY = "eropsar:workflows:1";

const FIRE = `${LAZY_SYSTEM_PREFIX}fire-schedule`;
const STALL = `${LAZY_SYSTEM_PREFIX}stall-workflow`;
const MEND = `${LAZY_SYSTEM_PREFIX}mend-workflows`;

/** Times up to `through` have fired, or have been passed over. */
export const SCHEDULE_TABLE =
  "CREATE TABLE IF NOT EXISTS _eropsar_schedules (name TEXT PRIMARY KEY, through INTEGER NOT NULL) WITHOUT ROWID;";
const KEPT_SCHEDULES = 1000;

/** It counts only if the schedule is still where its sender saw it, so two coordinators fire one time once. */
interface Firing {
  readonly name: string;
  readonly after: number | undefined;
  readonly at: number;
  readonly call: Call | undefined;
}

const firingCodec = struct<Firing>({ name: text, after: optional(uint), at: uint, call: optional(callCodec) });
export const fireCall = (firing: Firing): Call => systemCall(FIRE, firingCodec, firing);

const fire: SystemMethod = (message, state, by) => {
  const { name, after, at, call } = decode(firingCodec, message);
  const through = state.writable().statement("SELECT through FROM _eropsar_schedules WHERE name = ?").pluck().get(name);
  if (through !== after) return success();
  state.statement("REPLACE INTO _eropsar_schedules VALUES (?, ?)").run(name, at);
  state
    .statement(`DELETE FROM _eropsar_schedules WHERE name IN (
      SELECT name FROM _eropsar_schedules ORDER BY through DESC, name LIMIT -1 OFFSET ${KEPT_SCHEDULES})`)
    .run();
  state.wantsCommit = true;
  try {
    if (call !== undefined) addWorkflow(state, by, new RandomStream(by.seed, by.serial).bytes(16), { call });
    return success();
  } catch (error) {
    if (!hasStatusCode(error)) throw error;
    return failure(Code.resourceExhausted, messageOf(error));
  }
};

interface Stall {
  readonly id: number;
  readonly problem: string;
  /** Trying again may cost every caller a restart of the executor. */
  readonly isCostly: boolean;
}

const COSTLY_PAUSE_MS = 60_000;

const stallCodec = struct<Stall>({ id: uint, problem: text, isCostly: bool });
/** For a request of a workflow that the group has removed or failed, and that therefore could not say so itself. */
export const stallCall = (stall: Stall): Call => systemCall(STALL, stallCodec, stall);

const stall: SystemMethod = (message, state, { time }) => {
  const { id, problem, isCostly } = decode(stallCodec, message);
  const row = rowOf(state.writable(), id);
  if (row === undefined) return success();
  markStuck(state, row, problem, time, isCostly ? COSTLY_PAUSE_MS : 0);
  return success();
};

/** What an operator does. No ids means every stuck workflow. */
export interface WorkflowMending {
  readonly ids: readonly number[];
  readonly cancel: boolean;
}

const mendingCodec = struct<WorkflowMending>({ ids: list(uint), cancel: bool });
/** The reply is the number of workflows, as a `uint`. */
export const mendWorkflowsCall = (mending: WorkflowMending): Call => systemCall(MEND, mendingCodec, mending);

const mend: SystemMethod = (message, state) => {
  const { ids, cancel } = decode(mendingCodec, message);
  const stuck = `SELECT id FROM _eropsar_workflows WHERE state IN ('running', 'stuck') AND state = 'stuck' ORDER BY id`;
  const chosen = new Set(ids.length > 0 ? ids : (state.statement(stuck).pluck().all() as number[]));
  state.writable().wantsCommit = true;
  for (const id of chosen) {
    const row = rowOf(state, id);
    if (row === undefined) return failure(Code.notFound, `no open workflow has the id ${id}`);
    if (!cancel && row.state !== "stuck") return failure(Code.failedPrecondition, `workflow ${id} is not stuck`);
    if (!cancel) makeDue(state, id);
    else if (row.state !== "stuck") cancelWorkflow(state, row);
    else {
      // Its code cannot run, so it cannot be told.
      removeWorkflow(state, id);
      keepOutcome(state, row, failure(CANCELLED.code, CANCELLED.message));
    }
  }
  return success(encode(uint, chosen.size));
};

export const WORKFLOW_METHODS: SystemMethods = { [FIRE]: fire, [STALL]: stall, [MEND]: mend };
