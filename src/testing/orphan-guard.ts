// A process of its own that outlives a local cluster's parent just long enough to clean up. Its input closes however
// the parent ends, and it also reaches replicas that are paused and so could never notice by themselves.
// Each line is "+PID" for a replica that started or "-PID" for one that ended. The argument is a folder to remove.
import { rmSync } from "node:fs";
import { createInterface } from "node:readline";
import { killGroup } from "../base/process-group.js";

const running = new Set<number>();
for await (const line of createInterface({ input: process.stdin })) {
  const pid = Number(line.slice(1));
  if (line.startsWith("+") && pid > 1) running.add(pid);
  else running.delete(pid);
}
for (const pid of running) killGroup(pid);
const folder = process.argv[2];
if (folder) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
