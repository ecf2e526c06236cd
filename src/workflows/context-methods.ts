import type { CheckedAgainst, ContextMethod } from "../service/extension.js";
import type { WriteConnection } from "../state/connections/write-connection.js";
import { RefusedError } from "../state/run.js";
import { callWith } from "../state/system-methods.js";
import type { Call } from "../wire/call.js";
import { lengthOf, nameOf } from "./replay.js";
import { store } from "./stored-values.js";
import { AT_ONCE, addSignal, addWorkflow, cancelWorkflow, type WorkflowRow } from "./tables.js";

interface Starting {
  readonly method: string;
  readonly message: Uint8Array;
  readonly key: string | undefined;
  readonly afterMs: number;
}

/** Finds "package.Service/Method" among the module's definitions, and encodes its request. */
export function callOf({ declared }: CheckedAgainst, name: unknown, request: unknown): Call {
  const definition = typeof name === "string" ? declared.get(name.startsWith("/") ? name : `/${name}`) : undefined;
  if (definition === undefined) {
    throw new RefusedError(`the service has no method ${JSON.stringify(name)}; write it as "package.Service/Method"`);
  }
  return callWith(definition.path, definition.requestSerialize(request ?? {}));
}

function byKey(state: WriteConnection, key: string): WorkflowRow | undefined {
  return state.statement("SELECT * FROM _eropsar_workflows WHERE key = ?").get(key) as WorkflowRow | undefined;
}

const startWorkflow: ContextMethod<Starting> = {
  check(service, name, request, options = {}) {
    const { key, afterMs = 0, ...others } = options as { key?: unknown; afterMs?: unknown };
    const [unknown] = Object.keys(others);
    if (unknown !== undefined) throw new RefusedError(`startWorkflow has no option "${unknown}"; it has key, afterMs`);
    const { method, messages } = callOf(service, name, request);
    const checkedKey = key === undefined ? undefined : nameOf("a workflow's key", key);
    return { method, message: messages[0] as Buffer, key: checkedKey, afterMs: lengthOf("afterMs", afterMs) };
  },
  apply(state, run, { method, message, key, afterMs }, parts) {
    if (parts.handlerOf(method)?.definition.factory !== "workflows") {
      throw new RefusedError(`${method.slice(1)} is not among the module's workflows`);
    }
    if (key !== undefined && byKey(state, key) !== undefined) return false;
    const by = run.circumstances;
    const start = {
      call: callWith(method, Buffer.from(message)),
      key,
      dueAt: afterMs > 0 ? by.time + afterMs : AT_ONCE,
    };
    addWorkflow(state, by, run.random.bytes(16), start);
    state.wantsCommit ||= afterMs === 0;
    return true;
  },
};

const cancel: ContextMethod<string> = {
  check: (_service, key) => nameOf("a workflow's key", key),
  apply(state, _run, key) {
    const row = byKey(state, key);
    if (row !== undefined) cancelWorkflow(state, row);
    return row !== undefined;
  },
};

const sendSignal: ContextMethod<{ readonly name: string; readonly value: string }> = {
  // Not undefined, which is what a wait gives when its time is up.
  check: (_service, name, value = null) => ({ name: nameOf("a signal's name", name), value: store(value, "a signal") }),
  apply: (state, run, { name, value }) => addSignal(state, name, value, run.circumstances.time),
};

export const CONTEXT_METHODS = { startWorkflow, cancelWorkflow: cancel, sendSignal };
