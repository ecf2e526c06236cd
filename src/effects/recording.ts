import type Database from "better-sqlite3";
import { decode, encode, struct, text } from "../base/codec.js";
import { LIMITS } from "../base/limits.js";
import type { CallContext } from "../service/handlers/context.js";
import type { Handler } from "../service/handlers/invoke.js";
import type { MethodDefinition } from "../service/protos.js";
import type { Connection } from "../state/connections/connection.js";
import { WriteConnection } from "../state/connections/write-connection.js";
import { RefusedError, type Run } from "../state/run.js";
import { callWith } from "../state/system-method.js";
import { type Call, Code } from "../wire/call.js";
import type { Effect } from "./definition.js";

type Effects = Readonly<Record<string, Effect>>;

/** Not a gRPC path, so no caller can send it. Not a system method either, since it runs the service's code. */
export const EFFECT_RESULT = "effect:result";

interface Result {
  readonly key: string;
  /** As JSON. */
  readonly result: string;
}

const resultCodec = struct<Result>({ key: text, result: text });
export const resultCall = (result: Result): Call => callWith(EFFECT_RESULT, encode(resultCodec, result));

export function boundedJson(value: unknown, what: string): string {
  const json = JSON.stringify(value) ?? "null";
  if (Buffer.byteLength(json) <= LIMITS.effectBytes) return json;
  throw new RefusedError(`${what} is over ${LIMITS.effectBytes} bytes of JSON`);
}

/** Runs our own SQL as part of the service's run, under the same guard as the service's. */
function asPartOfRun<T>(connection: Connection, action: (state: WriteConnection) => T): T {
  if (!(connection instanceof WriteConnection)) {
    throw new RefusedError("a method that is marked NO_SIDE_EFFECTS must not record an effect");
  }
  connection.enter();
  try {
    return action(connection.writable());
  } catch (error) {
    throw connection.failed(error);
  } finally {
    connection.leave();
  }
}

/** Checks a call of `call.context.effect`. Returns the payload as JSON. */
export function payloadOf(effects: Effects, run: Run, name: string, value: unknown): string {
  run.assertLive();
  if (!Object.hasOwn(effects, name)) {
    const known = Object.keys(effects).join(", ") || "none";
    throw new RefusedError(`the service module has no effect "${name}"; it has ${known}`);
  }
  return boundedJson(value, `the payload of effect ${name}`);
}

/** Returns the key. */
export function storeEffect(connection: Connection, run: Run, name: string, payload: string): string {
  const { priority, time } = run.circumstances;
  return asPartOfRun(connection, (state) => {
    if (Number(state.statement("SELECT count(*) FROM _eropsar_effects").pluck().get()) >= LIMITS.unfinishedEffects) {
      const message = `${LIMITS.unfinishedEffects} effects are unfinished; see eropsar effects list`;
      throw Object.assign(new Error(message), { code: Code.resourceExhausted });
    }
    const key = run.random.uuid();
    state
      .statement(
        "INSERT INTO _eropsar_effects VALUES (:key, :name, :priority, :time, 'waiting', :time, 0, '', :payload)",
      )
      .run({ key, name, priority, time, payload });
    state.wrote("effect", [key, name, payload]);
    state.holdsEffects = true;
    return key;
  });
}

/** Takes the effect out of the table and tells the service, in one transaction, so a second result finds nothing. */
export function resultHandler(connection: Connection, db: Database.Database, effects: Effects): Handler {
  const definition = {
    path: EFFECT_RESULT,
    requestDeserialize: (data: Buffer) => decode(resultCodec, data),
    responseSerialize: () => Buffer.alloc(0),
  } as unknown as MethodDefinition;
  const handle = (call: unknown): unknown => {
    const { request, context } = call as { request: Result; context: CallContext };
    const { key } = request;
    const row = asPartOfRun(connection, (state) =>
      state.statement("DELETE FROM _eropsar_effects WHERE key = ? RETURNING name, payload").get(key),
    ) as { name: string; payload: string } | undefined;
    if (row === undefined) return undefined;
    const [payload, result] = [JSON.parse(row.payload), JSON.parse(request.result)];
    return effects[row.name]?.onResult?.({ db, context, key, payload, result });
  };
  return { definition, handle, answersBy: "return" };
}
