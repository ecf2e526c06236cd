import { defineConfig } from "vitest/config";
import { unrunnableTests } from "./test/support/needs.js";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    exclude: unrunnableTests(),
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxWorkers: 2,
    // A process for each file would load grpc-js and the source again.
    isolate: false,
    unstubEnvs: true,
    restoreMocks: true,
  },
});
