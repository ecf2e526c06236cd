import { readFileSync } from "node:fs";
import { UserError } from "../base/errors.js";

/** One process, and not a later one that gets its pid. */
export interface ProcessId {
  readonly pid: number;
  /** The host's boot id and the process's start time. */
  readonly birth: string;
  /** The agent launched it as the leader of a process group, and fencing ends the whole group. */
  readonly leadsGroup: boolean;
}

let bootId: string | undefined;

function inspect(pid: number): { readonly birth: string; readonly isZombie: boolean } | undefined {
  let stat: string;
  try {
    stat = readFileSync(`/proc/${pid}/stat`, "latin1");
  } catch (error) {
    if (["ENOENT", "ESRCH"].includes((error as NodeJS.ErrnoException).code ?? "")) return undefined;
    throw error;
  }
  bootId ??= readFileSync("/proc/sys/kernel/random/boot_id", "latin1").trim();
  // The name before these fields may itself hold spaces and brackets. See proc_pid_stat(5).
  const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  const [state, threads, startTime] = [fields[0], fields[17], fields[19]];
  // A process whose first thread has ended shows as a zombie while its other threads work on.
  return { birth: `${bootId}:${startTime}`, isZombie: (state === "Z" || state === "X") && Number(threads) <= 1 };
}

export function identify(pid: number, leadsGroup = false): ProcessId {
  const found = inspect(pid);
  // A child that has ended already is registered all the same, so that its failure is announced.
  if (!found || (found.isZombie && !leadsGroup)) throw new UserError(`no process with pid ${pid} is running`);
  return { pid, birth: found.birth, leadsGroup };
}

/** As `identify`, for a process that the agent will kill or signal. Only the agent's user can reach its API. */
export function identifyOwned(pid: number): ProcessId {
  const id = identify(pid);
  const owner = Number(/^Uid:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, "latin1"))?.[1]);
  if (owner !== process.getuid?.()) throw new UserError(`process ${pid} belongs to another user (uid ${owner})`);
  if (pid === 1) throw new UserError("process 1 cannot be fenced or signalled");
  return id;
}

function stateOf({ pid, birth }: ProcessId): "running" | "zombie" | "gone" {
  try {
    const found = inspect(pid);
    if (found?.birth !== birth) return "gone";
    return found.isZombie ? "zombie" : "running";
  } catch {
    // Being out of file descriptors is no evidence of a failure.
    return "running";
  }
}

export function isRunning(id: ProcessId): boolean {
  return stateOf(id) === "running";
}

/** A negative pid names a group. A process that has just ended needs no signal. */
function deliver(pid: number, signal: string): boolean {
  try {
    return process.kill(pid, signal);
  } catch {
    return false;
  }
}

export function signalProcess(id: ProcessId, signal: string): boolean {
  return isRunning(id) && deliver(id.pid, signal);
}

export function fenceProcess(id: ProcessId): void {
  // A zombie's group may be working on.
  if (stateOf(id) === "gone") return;
  if (id.leadsGroup) fenceGroup(id);
  deliver(id.pid, "SIGKILL");
}

/** Only for a leader that is running or has only just ended: later, its number may be another group's. */
export function fenceGroup({ pid }: ProcessId): void {
  deliver(-pid, "SIGKILL");
}

/** Milliseconds on CLOCK_MONOTONIC, which unlike performance.now() is the same in every process of a host. */
export function monotonicMs(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}
