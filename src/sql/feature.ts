import { status } from "@grpc/grpc-js";
import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import type { Config } from "../config/config.js";
import type { Core } from "../replica/supervisor.js";
import type { Entry } from "../server/replica-router.js";
import type { Admission } from "../server/router.js";
import type { Service } from "../service/load-service.js";
import { callWith } from "../state/system-method.js";
import { AdminError, type AdminHandlers } from "../wire/admin.js";
import { Code, type Outcome, refusal } from "../wire/call.js";
import { SQL_EXECUTE, SQL_QUERY, sqlMethods } from "./messages.js";
import { QueryPool } from "./query-pool.js";

/** The service with eropsar.v1.Sql beside its own methods, if the configuration turns that on. */
export function withSql(service: Service, { sql }: Config): Service {
  if (sql === undefined) return service;
  if (service.module.services === undefined) {
    throw new UserError("sql needs a service whose state is in SQLite; remove it from the configuration");
  }
  const methods = Object.values(sqlMethods()).map((method) => {
    return { ...method, readOnly: method.path === SQL_QUERY, local: undefined };
  });
  return { ...service, methods: [...service.methods, ...methods] };
}

/** Has queries run where they can be stopped. Returns a function that ends those processes. */
export function startQueries(core: Core, entry: Entry): () => void {
  const pool = new QueryPool(core.options.directory.stateFile);
  entry.readers.set(SQL_QUERY, {
    read: (...query) => (core.run?.execution?.walGate.before(pool) ?? pool).read(...query),
  });
  core.on("run", (run) => run === undefined && pool.stop());
  return () => pool.stop();
}

/** Why the caller may not make this call, if it is SQL. */
export function sqlRefusal({ sql }: Config, { call, clientId, operator }: Admission): Outcome | undefined {
  if (sql === undefined || operator || (call.method !== SQL_QUERY && call.method !== SQL_EXECUTE)) return undefined;
  const reads = call.method === SQL_QUERY;
  if (sql.writers.includes(clientId) || (reads && sql.readers.includes(clientId))) return undefined;
  const who = clientId === "" ? "an anonymous caller" : `client ${JSON.stringify(clientId)}`;
  return refusal(status.PERMISSION_DENIED, `${who} is not listed in sql.${reads ? "readers" : "writers"}`, "not-run");
}

/** `eropsar sql`: the admin token stands in for the lists, and the call is scheduled like any other. */
export function sqlAdmin(core: Core, entry: Pick<Entry, "call">): Pick<AdminHandlers, "RunSql"> {
  return {
    RunSql({ execute, client, message }, timeoutMs) {
      if (core.options.config.sql === undefined) {
        throw new AdminError(Code.failedPrecondition, "SQL is off; add sql: {} to the configuration and restart");
      }
      if (message.length > LIMITS.requestBytes || Buffer.byteLength(client) > LIMITS.idBytes) {
        const limits = `${LIMITS.requestBytes} bytes of SQL, and ${LIMITS.idBytes} of client id`;
        throw new AdminError(Code.resourceExhausted, `a call has at most ${limits}`);
      }
      const call = callWith(execute ? SQL_EXECUTE : SQL_QUERY, message);
      return new Promise((resolve, reject) => {
        entry.call({ call, clientId: client, timeoutMs, operator: true }, ({ outcome }) => {
          if (outcome.code === Code.ok) resolve({ message: outcome.messages[0] ?? Buffer.alloc(0) });
          else reject(new AdminError(outcome.code, outcome.details));
        });
      });
    },
  };
}
