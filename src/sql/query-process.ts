import { Worker } from "node:worker_threads";
import { LIMITS } from "../base/limits.js";
import { guardedDatabase } from "../state/connections/guarded-database.js";
import { LocalConnection } from "../state/connections/read-connection.js";
import { describeFault, isLocalFault } from "../state/faults.js";
import { openForReading } from "../state/state-file.js";
import { Code, failure, type Outcome, success } from "../wire/call.js";
import { asSqlRefusal, prepareQuery, ReplyRoom, runStatement, type SqlStatement, sqlMethods } from "./statements.js";

// A process that runs queries on the committed state. Ending it is the only way to stop SQLite in mid-statement.

const [stateFile = "", replicaPid = ""] = process.argv.slice(2);

// A statement may hold the main thread for ever, so another thread sees to it that this process ends with the replica.
const WATCH = `setInterval(() => process.ppid === ${Number(replicaPid)} || process.kill(process.pid, "SIGKILL"), 500)`;
new Worker(WATCH, { eval: true }).unref();

const connection = new LocalConnection(openForReading(stateFile));
const db = guardedDatabase(connection);
const { Query } = sqlMethods();

function answer(message: Buffer): Outcome {
  try {
    const statement = Query.requestDeserialize(message) as SqlStatement;
    const reply = Query.responseSerialize(runStatement(prepareQuery(db, statement), statement, new ReplyRoom()));
    if (reply.length <= LIMITS.replyBytes) return success(reply);
    return failure(Code.resourceExhausted, `the result is over ${LIMITS.replyBytes} bytes; add a LIMIT`);
  } catch (error) {
    if (isLocalFault(error)) return failure(Code.unavailable, describeFault(error));
    const { code, message: details } = asSqlRefusal(error);
    return failure(code, details.slice(0, 1000));
  } finally {
    connection.closeIterators();
  }
}

process.on("message", (message: Buffer) => process.send?.(answer(message)));
process.send?.("ready");
