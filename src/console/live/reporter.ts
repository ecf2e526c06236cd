import type { Assembly } from "../../replica/running-replica.js";
import { CallSampler } from "./call-sampler.js";
import { ASK_EVERY_MS, onNote, type Progress, SAMPLE_MS, sendNote } from "./notes.js";

const LEASE_MS = 3 * ASK_EVERY_MS;
const REPEAT_MS = 250;

export function progressOf({ core, entry }: Assembly): Progress | undefined {
  const driver = core.run?.driver;
  if (driver === undefined) return undefined;
  const { members, instance } = driver.schedule;
  const suspects = members.flatMap(({ id }) => (id !== core.options.self.id && driver.suspects(id) ? [id] : []));
  return { type: "progress", instance, lep: driver.scheduler.lep, ready: entry.view().ready, suspects };
}

/** Tells the peers whose console is open how this replica is doing. Returns a function that stops it. */
export function startReporter(assembly: Assembly): () => void {
  const { core, entry } = assembly;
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
    if (active === undefined || (now < repeatAt && core.run?.driver.scheduler.lep === sentLep)) return;
    const progress = progressOf(assembly);
    sentLep = progress?.lep;
    if (progress !== undefined) sendNote(core, askedAt.keys(), progress);
    if (now < repeatAt) return;
    repeatAt = now + REPEAT_MS;
    const bins = active.calls.take();
    if (bins.length > 0) sendNote(core, askedAt.keys(), { type: "calls", bins });
  };
  const stopListening = onNote(core, (from, note) => {
    if (note.type !== "ask") return;
    askedAt.set(from, performance.now());
    active ??= { timer: setInterval(report, SAMPLE_MS), calls: new CallSampler(entry) };
  });
  return () => {
    stopListening();
    rest();
  };
}
