import { readFileSync } from "node:fs";

const POLL_MS = 250;

/**
 * npm runs a command through a shell, which may pass no signal on. So when npm has started this process, and then
 * ends, the signal aborts. Any other parent may go, as under nohup.
 */
export function npmEnded(): AbortSignal {
  const controller = new AbortController();
  if (!/^["']?eropsar\b[^&]*$/.test(process.env.npm_lifecycle_script ?? "")) return controller.signal;
  const first = lineage();
  setInterval(() => lineage() === first || controller.abort("npm has ended"), POLL_MS).unref();
  return controller.signal;
}

/** An orphan gets another parent, and so does the shell between us and an npm that was killed. */
function lineage(): string {
  const { ppid } = process;
  try {
    const [, shellsParent = ""] =
      /^\d+ \((?:ba|da|a)?sh\) \S (\d+)/.exec(readFileSync(`/proc/${ppid}/stat`, "utf8")) ?? [];
    return `${ppid} ${shellsParent}`;
  } catch {
    return String(ppid);
  }
}
