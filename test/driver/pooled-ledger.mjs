import { randomFillSync } from "node:crypto";
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import ledger from "../support/ledger.mjs";

// As nanoid does: one draw of random bytes serves many calls.
const pool = Buffer.alloc(1024);
let used = pool.length;
function newId() {
  if (used === pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  used += 8;
  return pool.toString("hex", used - 8, used);
}

/** The ledger, with lines whose text is not the caller's. While the file LEDGER_GATE exists, no line is written. */
export default {
  proto: "../support/ledger.proto",
  migrations: ledger.migrations,
  services(tools) {
    const handlers = ledger.services(tools)["test.Ledger"];
    // Through SQL, which keeps the pool in the writer's process however slow the gate makes the handler look.
    const drawId = tools.db.function("new_id", newId).prepare("SELECT new_id()").pluck();
    const Append = async ({ request, context }, callback) => {
      while (existsSync(process.env.LEDGER_GATE)) await sleep(10, undefined, { signal: context.signal });
      const made = { id: () => drawId.get(), pid: () => String(process.pid), "hidden pid": () => String(process.pid) };
      const text = made[request.text]?.() ?? request.text;
      handlers.Append({ request: { ...request, text }, context }, (error, reply) =>
        callback(error, { ...reply, texts: request.text === "hidden pid" ? [] : [text] }),
      );
    };
    return { "test.Ledger": { ...handlers, Append } };
  },
};
