import { execFileSync } from "node:child_process";
import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { LEDGER } from "../support/cluster.js";

test("trying a service's migrations leaves no async hooks on in the thread that does consensus", () => {
  const script = `
    import { executionAsyncId } from "node:async_hooks";
    import { loadService } from "${pathToFileURL(packagePath("dist/replica/featured-service.js"))}";
    await loadService(${JSON.stringify(LEDGER)});
    // Node gives a promise an id only while some hook is on.
    setImmediate(async () => console.log((await null) ?? executionAsyncId()));`;
  expect(execFileSync(process.execPath, ["--input-type=module", "-e", script], { encoding: "utf8" }).trim()).toBe("0");
});
