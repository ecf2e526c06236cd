import { LIMITS } from "../base/limits.js";
import type { LocalReplica } from "../driver/local-replica.js";
import { AdminError, type AdminHandlers, positionOf } from "../wire/admin.js";
import { Code } from "../wire/call.js";
import type { ClientPriorities } from "./client-priorities.js";
import { type PriorityChange, type PriorityRow, prioritiesCall } from "./table.js";

declare module "../wire/admin.js" {
  interface AdminMethods {
    GetPriorities: [{ readonly client?: string }, { readonly rows: readonly PriorityRow[] }];
    ChangePriorities: [PriorityChange, Position];
  }
}

export function prioritiesAdmin(replica: LocalReplica, priorities: ClientPriorities): Partial<AdminHandlers> {
  return {
    async GetPriorities({ client }, timeoutMs) {
      const { db } = await replica.currentState(timeoutMs);
      if (client !== undefined) return { rows: [{ client, priority: priorities.of(client) }] };
      return { rows: db.prepare<[], PriorityRow>("SELECT client, priority FROM _eropsar_priorities").all() };
    },

    ChangePriorities({ set, unset, replace }, timeoutMs) {
      const misfit = set.find(({ client }) => client === "" || Buffer.byteLength(client) > LIMITS.idBytes);
      if (misfit) throw new AdminError(Code.invalidArgument, `a client id has 1 to ${LIMITS.idBytes} bytes`);
      const call = prioritiesCall({ set, unset, replace });
      if ((call.messages[0]?.length ?? 0) > LIMITS.requestBytes) {
        throw new AdminError(
          Code.resourceExhausted,
          `one change of priorities has at most ${LIMITS.requestBytes} bytes`,
        );
      }
      return replica.order(call, { timeoutMs }).then(positionOf);
    },
  };
}
