import type { Circumstances } from "../execution/executor/machine.js";
import type { Call, Outcome } from "../wire/call.js";
import type { WriteConnection } from "./connections/write-connection.js";

/** A request of our own. It is ordered, undone and committed like any other. */
export interface SystemMethod {
  /** Its tables: CREATE TABLE IF NOT EXISTS, with names that start with _eropsar_. */
  readonly schema: string;
  /** Must be deterministic. An outcome other than OK leaves no writes; an exception is a fault of this replica. */
  apply(message: Buffer, state: WriteConnection, circumstances: Circumstances, call: Call): Outcome;
}

export function callWith(method: string, message: Buffer): Call {
  return { method, requestId: "", floor: undefined, metadata: [], messages: [message] };
}
