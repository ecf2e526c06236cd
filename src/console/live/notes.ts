import { bool, DecodeError, decode, encode, list, struct, text, uint, union } from "../../base/codec.js";
import type { LocalReplica } from "../../driver/local-replica.js";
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

/** To every other member, unless some are named. */
export function sendNote(replica: LocalReplica, note: Note, peers?: Iterable<string>): void {
  replica.tell(CHANNEL, encode(noteCodec, note), peers);
}

/** Returns a function that stops listening. */
export function onNote(replica: LocalReplica, listener: (from: string, note: Note) => void): () => void {
  const received = (from: string, channel: string, data: Buffer): void => {
    if (channel !== CHANNEL) return;
    try {
      listener(from, decode(noteCodec, data));
    } catch (error) {
      if (!(error instanceof DecodeError)) throw error;
    }
  };
  replica.on("extension", received);
  return () => replica.off("extension", received);
}
