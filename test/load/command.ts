import { spawn } from "node:child_process";
import { resolve } from "node:path";
import { onTestFinished } from "vitest";
import { SHORT_LIVED } from "../support/node-flags.js";

const MAIN = resolve("dist/cli/main.js");

/** Starts eropsar. `output` grows as it prints, and `ended` gives its exit code with all that it printed. */
export function launch(args, options = {}) {
  const child = spawn(process.execPath, [...SHORT_LIVED, MAIN, ...args], options);
  const output = { stdout: "", stderr: "" };
  child.stdout.on("data", (data) => (output.stdout += data));
  child.stderr.on("data", (data) => (output.stderr += data));
  const ended = new Promise((done) => child.on("close", (code) => done({ code, ...output })));
  onTestFinished(() => void child.kill("SIGKILL"));
  return { child, output, ended };
}

export const eropsar = (args, options = {}) => launch(args, options).ended;
