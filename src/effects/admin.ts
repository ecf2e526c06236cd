import { decode, uint } from "../base/codec.js";
import type { LocalReplica } from "../driver/local-replica.js";
import { type AdminHandlers, positionOf } from "../wire/admin.js";
import { mendCall } from "./table.js";

export interface EffectInfo {
  readonly key: string;
  readonly name: string;
  readonly state: "waiting" | "running" | "failed";
  readonly attempts: number;
  readonly error: string;
  readonly recordedAt: number;
  readonly dueAt: number;
  readonly payload: string;
}

declare module "../wire/admin.js" {
  interface AdminMethods {
    ListEffects: [
      { readonly failedOnly: boolean; readonly payloads: boolean },
      { readonly effects: readonly EffectInfo[]; readonly unfinished: number; readonly failed: number },
    ];
    MendEffects: [{ readonly keys: readonly string[]; readonly discard: boolean }, { readonly count: number }];
  }
}

const MOST_LISTED = 1000;

const LIST = `SELECT key, name, state, attempts, error, recorded_at AS recordedAt, coalesce(due_at, 0) AS dueAt,
    iif(:payloads, payload, '') AS payload
  FROM _eropsar_effects WHERE state = 'failed' OR NOT :failedOnly
  ORDER BY state <> 'failed', recorded_at, key LIMIT ${MOST_LISTED}`;
const COUNT = "SELECT count(*) AS unfinished, count(*) FILTER (WHERE state = 'failed') AS failed FROM _eropsar_effects";

export function effectsAdmin(replica: LocalReplica): Pick<AdminHandlers, "ListEffects" | "MendEffects"> {
  return {
    async ListEffects({ failedOnly, payloads }, timeoutMs) {
      const { db } = await replica.currentState(timeoutMs);
      const effects = db.prepare(LIST).all({ failedOnly: Number(failedOnly), payloads: Number(payloads) });
      return {
        ...(db.prepare(COUNT).get() as { unfinished: number; failed: number }),
        effects: effects as EffectInfo[],
      };
    },

    async MendEffects(mending, timeoutMs) {
      const reply = await replica.order(mendCall(mending), { timeoutMs });
      positionOf(reply);
      return { count: decode(uint, reply.outcome.messages[0] ?? Buffer.of(0)) };
    },
  };
}
