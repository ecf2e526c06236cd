import { UserError } from "../base/errors.js";
import type { Feature } from "../server/feature.js";
import type { Effect } from "../service/module.js";
import { checkKeys, isFunction, isObject, type KeyRule } from "../service/module-check.js";
import { effectsAdmin } from "./admin.js";
import { captureEffects } from "./captured.js";
import { EFFECT_RESULT, recordEffect, resultHandler } from "./recording.js";
import { EffectRunner } from "./runner.js";
import { EFFECT_METHODS, EFFECT_TABLE } from "./table.js";

const isCount = (value: unknown): boolean =>
  Number.isInteger(value) && Number(value) >= 1 && Number(value) <= 86_400_000;
const COUNT: KeyRule = [isCount, "a whole number from 1 to 86400000"];
const EFFECT_KEYS: Readonly<Record<keyof Effect, KeyRule>> = {
  run: [isFunction, "a function such as async (payload, { key, signal }) => result"],
  onResult: [isFunction, "a function such as ({ db, payload, result }) => {}"],
  attempts: COUNT,
  timeoutMs: COUNT,
  backoffMs: COUNT,
};

const areEffects: KeyRule[0] = (given, { services }) => {
  if (!isObject(given)) return false;
  if (services === undefined) throw new UserError("effects go with services, not with processor or sidecar");
  for (const [name, effect] of Object.entries(given)) {
    checkKeys(isObject(effect) ? effect : {}, EFFECT_KEYS, "run", `effects.${name}`);
  }
  return true;
};

/** What a request does to the world outside is recorded with its writes, and run once the request is stable. */
export const effects: Feature = {
  tables: EFFECT_TABLE,
  systemMethods: EFFECT_METHODS,
  contextMethods: { effect: recordEffect },
  moduleKeys: { effects: [areEffects, "an object such as { charge: { async run(payload, { key }) {} } }"] },
  handler: (method, parts) => (method === EFFECT_RESULT ? resultHandler(parts) : undefined),
  async start(replica) {
    const { effects } = replica.service.module;
    if (effects !== undefined) new EffectRunner(replica, effects);
    return { admin: effectsAdmin(replica) };
  },
  startInTest: captureEffects,
};
