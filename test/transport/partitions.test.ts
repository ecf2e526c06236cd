import { expect, test } from "vitest";
import { runScript } from "../support/script.js";

test("replicas in separate namespaces, with TLS, survive partitions and heal", async () => {
  const { code, stdout, stderr } = await runScript("test/transport/tls-partitions.ts", [], 390_000);
  expect(code, stdout + stderr).toBe(0);
  expect(stdout).toBe("partial partition\none-way partition\nwhole partition\nequal replicas\n");
});
