import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

/** Runs main.ts as one bundled file, which is several times faster than through a loader. `edit` may alter each source. */
export async function runSimulator(args, { edit = (_path, source) => source, capture = false } = {}) {
  const folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  const outfile = join(folder, "simulator.mjs");
  const editing = {
    name: "editing",
    setup(builder) {
      builder.onLoad({ filter: /\.ts$/ }, ({ path }) => ({
        contents: edit(path, readFileSync(path, "utf8")),
        loader: "ts",
      }));
    },
  };
  try {
    const entryPoints = [fileURLToPath(new URL("main.ts", import.meta.url))];
    await build({ entryPoints, outfile, bundle: true, platform: "node", format: "esm", plugins: [editing] });
    const stdio = ["ignore", capture ? "pipe" : "inherit", "inherit"];
    const child = spawn(process.execPath, ["--max-semi-space-size=32", outfile, ...args], { stdio });
    const chunks = [];
    child.stdout?.on("data", (chunk) => chunks.push(chunk));
    const [status] = await once(child, "close");
    return { status, stdout: Buffer.concat(chunks).toString() };
  } finally {
    rmSync(folder, { recursive: true });
  }
}
