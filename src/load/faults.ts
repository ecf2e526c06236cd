import { setTimeout as sleep } from "node:timers/promises";
import { parseDuration } from "./duration.js";

export interface Fault {
  readonly action: "kill" | "freeze" | "slow";
  /** A replica's id, "coordinator" or "follower". */
  readonly target: string;
  readonly factor: number;
  readonly atMs: number;
  /** Without it, the fault lasts to the end of the run. */
  readonly forMs: number | undefined;
}

/** What faults need of a cluster. */
export interface Breakable {
  readonly ids: readonly string[];
  coordinator(): Promise<string | undefined>;
  kill(id: string): Promise<void>;
  restart(id: string): Promise<void>;
  pause(id: string): void;
  slow(id: string, factor: number): void;
  resume(id: string): void;
}

export const FAULT_FIX =
  'write a fault such as "kill coordinator at 3s for 2s", "freeze b at 5s" or "slow follower 10x at 1s for 4s"';
export const ROLES = ["coordinator", "follower"];

const FAULT = /^(kill|freeze|slow) (\S+)(?: (\d{1,3})x)? at (\S+)(?: for (\S+))?$/;
const COORDINATOR_WAIT_MS = 5000;

export function parseFault(text: string): Fault | undefined {
  const [, action, target = "", factor, at = "", lasting] = FAULT.exec(text.trim().replace(/\s+/g, " ")) ?? [];
  const atMs = parseDuration(at);
  const forMs = parseDuration(lasting ?? "");
  if (atMs === undefined || (lasting !== undefined && forMs === undefined)) return undefined;
  if (action === "slow" ? !(Number(factor) >= 2) : factor !== undefined) return undefined;
  return { action: action as Fault["action"], target, factor: Number(factor ?? 1), atMs, forMs };
}

/** Carries the faults out, timed from now, until `signal` ends the run. Returns those that could not be. */
export async function injectFaults(
  faults: readonly Fault[],
  cluster: Breakable,
  signal: AbortSignal,
  note: (event: string) => void,
): Promise<string[]> {
  const broken = new Set<string>();
  const wait = (delayMs: number): Promise<boolean> => sleep(delayMs, true, { signal }).catch(() => false);

  async function choose(target: string): Promise<string | undefined> {
    if (cluster.ids.includes(target)) return target;
    const deadline = performance.now() + COORDINATOR_WAIT_MS;
    do {
      const coordinator = await cluster.coordinator();
      const hasRole = (id: string): boolean => (id === coordinator) === (target === "coordinator");
      const chosen = coordinator && cluster.ids.find((id) => hasRole(id) && !broken.has(id));
      if (chosen) return chosen;
    } while (performance.now() < deadline && (await wait(50)));
    return undefined;
  }

  async function inject({ action, target, factor, atMs, forMs }: Fault): Promise<string[]> {
    const missed = `the fault "${action} ${target} at ${atMs / 1000}s" did not happen`;
    if (!(await wait(atMs))) return [`${missed}: the run ended first`];
    const id = await choose(target);
    if (id === undefined || signal.aborted) return [`${missed}: no working replica had that role`];
    broken.add(id);
    note(`${action} ${id}${action === "slow" ? ` ${factor}x` : ""}${id === target ? "" : ` (${target})`}`);
    if (action === "kill") await cluster.kill(id);
    else if (action === "freeze") cluster.pause(id);
    else cluster.slow(id, factor);
    if (forMs === undefined || !(await wait(forMs))) return [];
    note(`${action === "kill" ? "restart" : "resume"} ${id}`);
    await (action === "kill" ? cluster.restart(id) : cluster.resume(id));
    broken.delete(id);
    return [];
  }

  return (await Promise.all(faults.map(inject))).flat();
}
