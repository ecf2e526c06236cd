import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { testService } from "../../dist/testing/index.js";
import { scratchFolder } from "../support/scratch.js";

const PROTO = `syntax = "proto3"; package shop;
  service Shop { rpc Checkout(Cart) returns (Order); }
  message Cart { int32 cents = 1; }
  message Order { int32 id = 1; string status = 2; }`;

test("the guide's checkout is under 25 lines, and answers paid or declined", async () => {
  const [, code] = /```js\n(.*?)\n```/s.exec(readFileSync("docs/guides/workflows.md", "utf8"));
  expect(code.split("\n").length).toBeLessThan(25);
  const shop = await testService(join(scratchFolder({ "service.mjs": code, "shop.proto": PROTO }), "service.mjs"));
  onTestFinished(() => shop.close());
  for (const [id, paid, status] of [
    [1, true, "paid"],
    [2, false, "declined"],
  ]) {
    const reply = shop.call("Checkout", { cents: 500 });
    const [{ key, payload }] = await shop.effects();
    expect([payload, shop.db.prepare("SELECT status FROM orders WHERE id = ?").pluck().get(id)]).toEqual([
      { id, cents: 500 },
      "pending",
    ]);
    await shop.finishEffect(key, { paid });
    expect(await reply).toEqual({ id, status });
  }
});
