import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import type { Config } from "../config/config.js";
import type { Readers } from "../execution/executor/protocol.js";
import type { Feature, FeatureHost } from "../server/feature.js";
import type { Admission } from "../server/router.js";
import { callWith } from "../state/system-methods.js";
import { AdminError, type AdminHandlers } from "../wire/admin.js";
import { Code, type Outcome, refusal } from "../wire/call.js";
import { sqlHandler } from "./handlers.js";
import { SQL_EXECUTE, SQL_QUERY, sqlMethods } from "./statements.js";

declare module "../wire/admin.js" {
  interface AdminMethods {
    RunSql: [
      { readonly execute: boolean; readonly client: string; readonly message: Buffer },
      { readonly message: Buffer },
    ];
  }
}

/** eropsar.v1.Sql beside the service's own methods, if the configuration turns that on. */
export const sql: Feature = {
  handler: (method, { db, rebuild }) => sqlHandler(method, db, rebuild),
  complete(service, config) {
    if (config?.sql === undefined) return service;
    if (service.module.services === undefined) {
      throw new UserError("sql needs a service whose state is in SQLite; remove it from the configuration");
    }
    const own = Object.values(sqlMethods()).map((method) => ({
      ...method,
      readOnly: method.path === SQL_QUERY,
      local: undefined,
    }));
    return { ...service, methods: [...service.methods, ...own] };
  },
  async start(replica) {
    const admin = sqlAdmin(replica);
    if (replica.config.sql === undefined) return { admin };
    const pool = new (await import("./query-pool.js")).QueryPool(replica.directory.stateFile);
    replica.on("incarnation", (begun) => begun === undefined && pool.stop()).onClose(() => pool.stop());
    const queries: Readers = {
      read: (...query) => (replica.incarnation?.execution?.walGate.before(pool) ?? pool).read(...query),
    };
    return {
      admin,
      refusalOf: (admission) => sqlRefusal(replica.config, admission),
      readers: { [SQL_QUERY]: queries },
    };
  },
};

/** Why the caller may not make this call, if it is SQL. */
function sqlRefusal({ sql }: Config, { call, clientId, operator }: Admission): Outcome | undefined {
  if (sql === undefined || operator || (call.method !== SQL_QUERY && call.method !== SQL_EXECUTE)) return undefined;
  const reads = call.method === SQL_QUERY;
  if (sql.writers.includes(clientId) || (reads && sql.readers.includes(clientId))) return undefined;
  const who = clientId === "" ? "an anonymous caller" : `client ${JSON.stringify(clientId)}`;
  return refusal(Code.permissionDenied, `${who} is not listed in sql.${reads ? "readers" : "writers"}`, "not-run");
}

/** `eropsar sql`: the admin token stands in for the lists, and the call is scheduled like any other. */
function sqlAdmin(replica: FeatureHost): Pick<AdminHandlers, "RunSql"> {
  return {
    RunSql({ execute, client, message }, timeoutMs) {
      if (replica.config.sql === undefined) {
        throw new AdminError(Code.failedPrecondition, "SQL is off; add sql: {} to the configuration and restart");
      }
      if (message.length > LIMITS.requestBytes || Buffer.byteLength(client) > LIMITS.idBytes) {
        const limits = `${LIMITS.requestBytes} bytes of SQL, and ${LIMITS.idBytes} of client id`;
        throw new AdminError(Code.resourceExhausted, `a call has at most ${limits}`);
      }
      const call = callWith(execute ? SQL_EXECUTE : SQL_QUERY, message);
      return new Promise((resolve, reject) => {
        replica.router.call({ call, clientId: client, timeoutMs, operator: true }, ({ outcome }) => {
          if (outcome.code === Code.ok) resolve({ message: outcome.messages[0] ?? Buffer.alloc(0) });
          else reject(new AdminError(outcome.code, outcome.details));
        });
      });
    },
  };
}
