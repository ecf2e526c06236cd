import { bool, decode, list, struct, text, uint } from "../base/codec.js";
import { type SystemMethod, systemCall } from "../state/system-methods.js";
import { type Call, Code, failure, success } from "../wire/call.js";
export const PRIORITIES = "eropsar:priorities";

export interface PriorityRow {
  readonly client: string;
  readonly priority: number;
}

export interface PriorityChange {
  readonly set: readonly PriorityRow[];
  readonly unset: readonly string[];
  /** Empties the table first. */
  readonly replace: boolean;
}

const priorityChangeCodec = struct<PriorityChange>({
  set: list(struct<PriorityRow>({ client: text, priority: uint })),
  unset: list(text),
  replace: bool,
});
export const prioritiesCall = (change: PriorityChange): Call => systemCall(PRIORITIES, priorityChangeCodec, change);

export const changePriorities: SystemMethod = (message, state) => {
  const { set, unset, replace } = decode(priorityChangeCodec, message);
  state.writable();
  if (replace) state.statement("DELETE FROM _eropsar_priorities").run();
  for (const client of unset) state.statement("DELETE FROM _eropsar_priorities WHERE client = ?").run(client);
  for (const { client, priority } of set) {
    if (priority < 1 || priority > 9) {
      return failure(Code.invalidArgument, `the priority of ${JSON.stringify(client)} must be from 1 to 9`);
    }
    state.statement("REPLACE INTO _eropsar_priorities VALUES (?, ?)").run(client, priority);
  }
  return success();
};

export const PRIORITY_TABLE =
  "CREATE TABLE IF NOT EXISTS _eropsar_priorities (client TEXT PRIMARY KEY, priority INTEGER NOT NULL);";
