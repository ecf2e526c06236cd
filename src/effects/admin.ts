import { decode, uint } from "../base/codec.js";
import { catchUpState, orderSystemCall } from "../driver/local-replica.js";
import { positionOf } from "../replica/admin/handlers.js";
import type { Core } from "../replica/supervisor.js";
import { AdminError, type AdminHandlers, type EffectInfo } from "../wire/admin.js";
import { Code } from "../wire/call.js";
import { mendCall } from "./table.js";

const MOST_LISTED = 1000;

const LIST = `SELECT key, name, state, attempts, error, recorded_at AS recordedAt, coalesce(due_at, 0) AS dueAt,
    iif(:payloads, payload, '') AS payload
  FROM _eropsar_effects WHERE state = 'failed' OR NOT :failedOnly
  ORDER BY state <> 'failed', recorded_at, key LIMIT ${MOST_LISTED}`;
const COUNT = "SELECT count(*) AS unfinished, count(*) FILTER (WHERE state = 'failed') AS failed FROM _eropsar_effects";

export function effectsAdmin(core: Core): Pick<AdminHandlers, "ListEffects" | "MendEffects"> {
  return {
    async ListEffects({ failedOnly, payloads }, timeoutMs) {
      positionOf(await catchUpState(core, timeoutMs));
      const db = core.run?.state.db;
      if (db === undefined) throw new AdminError(Code.unavailable, "the replica is repairing itself");
      const effects = db.prepare(LIST).all({ failedOnly: Number(failedOnly), payloads: Number(payloads) });
      return {
        ...(db.prepare(COUNT).get() as { unfinished: number; failed: number }),
        effects: effects as EffectInfo[],
      };
    },

    async MendEffects(mending, timeoutMs) {
      const reply = await orderSystemCall(core, mendCall(mending), { timeoutMs });
      positionOf(reply);
      return { count: decode(uint, reply.outcome.messages[0] ?? Buffer.of(0)) };
    },
  };
}
