import { setTimeout as sleep } from "node:timers/promises";
import shop from "../../examples/shop/service.mjs";

function registers(db) {
  const select = db.prepare("SELECT value FROM register WHERE key = ?").pluck();
  const store = db.prepare("INSERT OR REPLACE INTO register VALUES (?, ?)");
  const change =
    (allowed) =>
    async ({ request, context }) => {
      const found = select.get(request.key) ?? "";
      if (allowed(request, found)) store.run(request.key, request.value);
      if (request.workMs > 0) await sleep(request.workMs, undefined, { signal: context.signal });
      return { value: found };
    };
  return {
    Read: ({ request }) => ({ value: select.get(request.key) ?? "" }),
    Write: change(() => true),
    CompareAndSet: change(({ expected }, found) => found === expected),
  };
}

export default {
  proto: ["../../examples/shop/shop.proto", "./registers.proto"],
  migrations: [...shop.migrations, "CREATE TABLE register (key TEXT PRIMARY KEY, value TEXT NOT NULL)"],
  services: (tools) => ({ ...shop.services(tools), "chaos.Registers": registers(tools.db) }),
};
