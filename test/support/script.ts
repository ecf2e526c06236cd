import { execFile } from "node:child_process";

/** Runs a TypeScript file of this repository in a process of its own. */
export function runScript(file, args, timeoutMs) {
  return new Promise((resolve) => {
    execFile(process.execPath, ["--import", "tsx", file, ...args], { timeout: timeoutMs }, (error, stdout, stderr) => {
      resolve({ code: error ? error.code : 0, stdout, stderr });
    });
  });
}
