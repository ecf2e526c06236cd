import { bool, DecodeError, decode, encode, list, struct, text, uint, union } from "../../base/codec.js";
import type { Core } from "../../replica/supervisor.js";
import type { Bin } from "./call-sampler.js";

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

export function sendNote(core: Core, peers: Iterable<string>, note: Note): void {
  // Any message counts as a sign of life, which a replica under repair must not give.
  if (core.run === undefined) return;
  const data = encode(noteCodec, note);
  for (const peer of peers) core.network.send(peer, { type: "extension", channel: CHANNEL, data });
}

/** Returns a function that stops listening. */
export function onNote(core: Core, listener: (from: string, note: Note) => void): () => void {
  const received = (from: string, channel: string, data: Buffer): void => {
    if (channel !== CHANNEL) return;
    try {
      listener(from, decode(noteCodec, data));
    } catch (error) {
      if (!(error instanceof DecodeError)) throw error;
    }
  };
  core.on("extension", received);
  return () => core.off("extension", received);
}
