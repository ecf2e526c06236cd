import { bool, encode, list, struct, text, tryDecode, uint, union } from "../../base/codec.js";
import type { LocalReplica } from "../../driver/local-replica.js";
import type { RunningReplica } from "../../replica/running-replica.js";
import { type Bin, CallSampler } from "./load-window.js";

/** The version is in the name, so replicas of different releases ignore each other's notes. */
const CHANNEL = "console/1";
/** How often progress is looked at while someone watches. */
export const SAMPLE_MS = 10;
export const ASK_EVERY_MS = 1000;

export interface Progress {
  readonly type: "progress";
  /** The decision that `lep` speaks of. */
  readonly instance: number;
  readonly lep: number;
  readonly ready: boolean;
  readonly suspects: readonly string[];
}

/** What replicas tell each other for the console. Nothing is sent until one asks, nor for long after it stops. */
export type Note = { readonly type: "ask" } | Progress | { readonly type: "calls"; readonly bins: readonly Bin[] };

const noteCodec = union<Note>({
  ask: {},
  progress: { instance: uint, lep: uint, ready: bool, suspects: list(text) },
  calls: { bins: list(struct<Bin>({ priority: uint, bucket: uint, count: uint })) },
});

/** To every other member, unless some are named. */
export function sendNote(replica: LocalReplica, note: Note, peers?: Iterable<string>): void {
  replica.tell(CHANNEL, encode(noteCodec, note), peers);
}

/** Returns a function that stops listening. */
export function onNote(replica: LocalReplica, listener: (from: string, note: Note) => void): () => void {
  const received = (from: string, channel: string, data: Buffer): void => {
    const note = channel === CHANNEL ? tryDecode(noteCodec, data) : undefined;
    if (note !== undefined) listener(from, note);
  };
  replica.on("extension", received);
  return () => replica.off("extension", received);
}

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
