import { existsSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import ledger from "../support/ledger.mjs";

/** The ledger, with a log. A line whose text is a path marks that it has begun, and waits until that file exists. */
export default {
  proto: "../support/ledger.proto",
  migrations: ledger.migrations,
  services(tools) {
    const { Fail, List } = ledger.services(tools)["test.Ledger"];
    const insert = tools.db.prepare("INSERT INTO line (text) VALUES (?) RETURNING number").pluck();
    const logged = (handler) => (call) => {
      call.context.log.warn(`${handler.name} ${call.request.text}`);
      return handler(call);
    };
    async function Append({ request: { text, workMs }, context }) {
      const count = insert.get(text);
      // The pid would make the replicas differ, if the log were any part of the result.
      context.log.info(`Append ${text}`, { count, pid: process.pid });
      if (workMs > 0) await sleep(workMs);
      if (text.startsWith("/")) writeFileSync(`${text}.begun`, "");
      while (text.startsWith("/") && !existsSync(text)) await sleep(5, undefined, { signal: context.signal });
      return { count };
    }
    return { "test.Ledger": { Append, Fail: logged(Fail), List: logged(List) } };
  },
};
