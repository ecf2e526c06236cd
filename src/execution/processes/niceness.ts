import { writeFileSync } from "node:fs";
import { getPriority, setPriority } from "node:os";

/** Steps below the replica. Where cores are scarce, consensus must go first, and urgent calls before long work. */
export const Niceness = { writer: 3, longWork: 7, spare: 12 } as const;

const NICEST = 19;
/** Without privileges, Linux takes one such write in 100 ms from the whole machine. */
export const RETRY_MS = 110;
const TRIES = 20;
let lowered = false;
let retry: NodeJS.Timeout | undefined;

/** Once for each process, as there is no way back. Only Linux sets the priority of one thread. */
export function giveWay(steps: number): void {
  if (process.platform !== "linux" || lowered) return;
  lowered = true;
  const niceness = Math.min(getPriority() + steps, NICEST);
  try {
    setPriority(niceness);
  } catch {
    // A sandbox may forbid it, which costs only latency.
  }
  setSessionNiceness(steps);
}

/** Takes back, from outside, the niceness of a spare that somebody now waits for. */
export function hurrySession(pid: number): void {
  try {
    if (process.platform === "linux") writeFileSync(`/proc/${pid}/autogroup`, "0");
  } catch {
    // It then loads as slowly as it would have.
  }
}

/**
 * Outside containers and services, Linux shares the cores out among sessions, and a handler process is one.
 * Unlike a thread's, this niceness can be taken back.
 */
export function setSessionNiceness(steps: number, tries = TRIES): void {
  if (process.platform !== "linux") return;
  clearTimeout(retry);
  try {
    writeFileSync("/proc/self/autogroup", String(steps));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EAGAIN" || tries === 1) return;
    retry = setTimeout(() => setSessionNiceness(steps, tries - 1), RETRY_MS).unref();
  }
}
