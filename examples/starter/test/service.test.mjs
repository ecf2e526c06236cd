import assert from "node:assert/strict";
import { test } from "node:test";
import { testService } from "eropsar/testing";

/** The service in this process, on a database of its own. */
async function counters(t) {
  const service = await testService(new URL("../dist/service.js", import.meta.url));
  t.after(() => service.close());
  return service;
}

test("a counter adds up", async (t) => {
  const service = await counters(t);
  await service.call("Add", { name: "visits", amount: 2 });
  await service.call("Add", { name: "visits", amount: 3 });
  assert.deepEqual(await service.call("Get", { name: "visits" }), { name: "visits", value: "5" });
});

test("a counter needs a name", async (t) => {
  const service = await counters(t);
  await assert.rejects(service.call("Add", { amount: 1 }), { code: 3, details: "name is required" });
  assert.deepEqual(service.db.prepare("SELECT * FROM counter").all(), []);
});
