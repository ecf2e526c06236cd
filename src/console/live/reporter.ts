import type { RunningReplica } from "../../replica/running-replica.js";
import { CallSampler } from "./call-sampler.js";
import { ASK_EVERY_MS, onNote, type Progress, SAMPLE_MS, sendNote } from "./notes.js";

const LEASE_MS = 3 * ASK_EVERY_MS;
const REPEAT_MS = 250;

export function progressOf({ driver, router }: RunningReplica): Progress | undefined {
  if (driver === undefined) return undefined;
  const { schedule, scheduler, suspected } = driver;
  return {
    type: "progress",
    instance: schedule.instance,
    lep: scheduler.lep,
    ready: router.view().ready,
    suspects: suspected,
  };
}

/** Tells the peers whose console is open how this replica is doing. Returns a function that stops it. */
export function startReporter(replica: RunningReplica): () => void {
  const { router } = replica;
  const askedAt = new Map<string, number>();
  let active: { readonly timer: NodeJS.Timeout; readonly calls: CallSampler } | undefined;
  let sentLep: number | undefined;
  let repeatAt = 0;

  const rest = (): void => {
    clearInterval(active?.timer);
    active?.calls.close();
    active = undefined;
  };
  const report = (): void => {
    const now = performance.now();
    for (const [peer, at] of askedAt) if (now - at > LEASE_MS) askedAt.delete(peer);
    if (askedAt.size === 0) rest();
    if (active === undefined || (now < repeatAt && replica.driver?.scheduler.lep === sentLep)) return;
    const progress = progressOf(replica);
    sentLep = progress?.lep;
    if (progress !== undefined) sendNote(replica, progress, askedAt.keys());
    if (now < repeatAt) return;
    repeatAt = now + REPEAT_MS;
    const bins = active.calls.take();
    if (bins.length > 0) sendNote(replica, { type: "calls", bins }, askedAt.keys());
  };
  const stopListening = onNote(replica, (from, note) => {
    if (note.type !== "ask") return;
    askedAt.set(from, performance.now());
    active ??= { timer: setInterval(report, SAMPLE_MS), calls: new CallSampler(router) };
  });
  return () => {
    stopListening();
    rest();
  };
}
