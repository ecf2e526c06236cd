import { appendFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import shop from "../../../examples/shop/service.mjs";
import { makeTrouble } from "./troubles.mjs";

function registers(db) {
  const select = db.prepare("SELECT value FROM register WHERE key = ?").pluck();
  const store = db.prepare("INSERT OR REPLACE INTO register VALUES (?, ?)");
  const change =
    (allowed) =>
    async ({ request, context }, callback) => {
      const found = select.get(request.key) ?? "";
      if (allowed(request, found)) store.run(request.key, request.value);
      callback(
        null,
        { value: found },
        request.trouble ? await makeTrouble(request.trouble, db, context.signal) : undefined,
      );
    };
  const read = ({ request }) => ({ value: select.get(request.key) ?? "" });
  return {
    Read: read,
    Report: (call) => sleep(100, read(call)),
    Write: change(() => true),
    CompareAndSet: change(({ expected }, found) => found === expected),
  };
}

export default {
  proto: ["../../../examples/shop/shop.proto", "./registers.proto"],
  migrations: [
    ...shop.migrations,
    "CREATE TABLE register (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE scratch (id INTEGER PRIMARY KEY, value)",
  ],
  effects: {
    charge: {
      ...shop.effects.charge,
      timeoutMs: 1000,
      // A file stands for the payment server, since every namespace can reach it.
      async run({ orderId, card }, { key, signal }) {
        appendFileSync(process.env.CHAOS_CHARGES, `${orderId} ${key}\n`);
        return sleep(Math.random() * 200, { id: key, declined: card === "declined" }, { signal });
      },
    },
  },
  workflows: shop.workflows,
  services: (tools) => ({ ...shop.services(tools), "chaos.Registers": registers(tools.db) }),
};
