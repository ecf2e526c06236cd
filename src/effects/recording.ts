import { decode, struct, text } from "../base/codec.js";
import { LIMITS } from "../base/limits.js";
import { asPartOfRun, type ContextMethod, type HandlerParts } from "../service/extension.js";
import type { CallContext } from "../service/handlers/context.js";
import type { Handler, MethodDefinition } from "../service/handlers/invoke.js";
import { RefusedError } from "../state/run.js";
import { systemCall } from "../state/system-methods.js";
import { type Call, Code } from "../wire/call.js";

/** Not a gRPC path, so no caller can send it. Not a system method either, since it runs the service's code. */
export const EFFECT_RESULT = "effect:result";

interface Result {
  readonly key: string;
  /** As JSON. */
  readonly result: string;
}

const resultCodec = struct<Result>({ key: text, result: text });
export const resultCall = (result: Result): Call => systemCall(EFFECT_RESULT, resultCodec, result);

export function boundedJson(value: unknown, what: string): string {
  const json = JSON.stringify(value) ?? "null";
  if (Buffer.byteLength(json) <= LIMITS.effectBytes) return json;
  throw new RefusedError(`${what} is over ${LIMITS.effectBytes} bytes of JSON`);
}

interface Recording {
  readonly name: string;
  readonly payload: string;
  /** The feature that waits for it calls it this. Such an effect's result is an `EffectEnding`. */
  readonly owner?: string;
}

/** The part of a stored key that `run` gets, and the owner. A column for it would change every state's digest. */
export const partsOfKey = (key: string): [key: string, owner?: string] => key.split("@") as [string, string?];

/** `call.context.effect`. It returns the key. */
export const recordEffect: ContextMethod<Recording> = {
  check({ module: { effects = {} } }, name, value) {
    if (typeof name === "string" && Object.hasOwn(effects, name)) {
      return { name, payload: boundedJson(value, `the payload of effect ${name}`) };
    }
    const known = Object.keys(effects).join(", ") || "none";
    throw new RefusedError(`the service module has no effect "${name}"; it has ${known}`);
  },
  apply(state, run, { name, payload, owner }) {
    const { priority, time } = run.circumstances;
    if (Number(state.statement("SELECT count(*) FROM _eropsar_effects").pluck().get()) >= LIMITS.unfinishedEffects) {
      const message = `${LIMITS.unfinishedEffects} effects are unfinished; see eropsar effects list`;
      throw Object.assign(new Error(message), { code: Code.resourceExhausted });
    }
    const key = owner === undefined ? run.random.uuid() : `${run.random.uuid()}@${owner}`;
    state
      .statement(
        "INSERT INTO _eropsar_effects VALUES (:key, :name, :priority, :time, 'waiting', :time, 0, '', :payload)",
      )
      .run({ key, name, priority, time, payload });
    state.wrote("effect", [key, name, payload]);
    state.wantsCommit = true;
    return key;
  },
};

/** Takes the effect out of the table and tells the service, in one transaction, so a second result finds nothing. */
export function resultHandler(parts: HandlerParts): Handler {
  const { connection, db, loaded } = parts;
  const definition = {
    path: EFFECT_RESULT,
    requestDeserialize: (data: Buffer) => decode(resultCodec, data),
    responseSerialize: () => Buffer.alloc(0),
  } as unknown as MethodDefinition;
  const handle = (call: unknown): unknown => {
    const { request, context } = call as { request: Result; context: CallContext };
    const { key } = request;
    const row = asPartOfRun(connection, "effects", (state) =>
      state.statement("DELETE FROM _eropsar_effects WHERE key = ? RETURNING name, payload").get(key),
    ) as { name: string; payload: string } | undefined;
    if (row === undefined) return undefined;
    const [payload, result] = [JSON.parse(row.payload), JSON.parse(request.result)];
    const [, owner] = partsOfKey(key);
    if (owner !== undefined)
      return Promise.all(loaded.extensions.all.map((one) => one.effectEnded?.(owner, result, parts)));
    return loaded.module.effects?.[row.name]?.onResult?.({ db, context, key, payload, result });
  };
  return { definition, handle, answersBy: "return" };
}
