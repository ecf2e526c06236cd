import { defineConfig } from "vitest/config";
import { unrunnableTests } from "./test/support/needs.js";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    exclude: unrunnableTests(),
    // These only end a test that hangs. A busy machine takes several times as long as an idle one.
    testTimeout: 400_000,
    hookTimeout: 400_000,
    maxWorkers: 2,
    // A process for each file would load grpc-js and the source again.
    isolate: false,
    // No test needs an outside host, and reading these adds 0.1 s to each of the hundreds of processes that tests start.
    env: { NODE_EXTRA_CA_CERTS: "" },
    unstubEnvs: true,
    restoreMocks: true,
  },
});
