import {
  bool,
  bytes,
  type Codec,
  list,
  oneOf,
  optional,
  repeating,
  struct,
  text,
  uint,
  union,
} from "../../base/codec.js";
import { type Call, callCodec, type Outcome, outcomeCodec } from "../../wire/call.js";
import type { SlowKind } from "../aside/paces.js";
import type { Circumstances } from "../executor/machine.js";
import type { Command, Job, Report } from "../executor/protocol.js";
import type { ReadCommand } from "../reading/read-loop.js";
import type { Protocol } from "./roles.js";

// These pass only between the processes of one replica, so they need no version.

const float: Codec<number> = {
  write(out, value) {
    out.reserve(8);
    out.length = out.buffer.writeDoubleLE(value, out.length);
  },
  read: (from) => from.buffer.readDoubleLE(from.take(8)),
};

const circumstances = { serial: uint, clientId: text, priority: uint, time: float, seed: repeating(bytes) };

/** `paces` is what the next writer must know, should this one be killed. */
export type WriterReport =
  Exclude<Report, { type: "restarted" | "digest" }> | { readonly type: "paces"; readonly slow: readonly SlowKind[] };

export const WRITER: Protocol<Command, WriterReport> = {
  name: "writer",
  commands: list(
    union<Command>({
      history: {
        version: uint,
        from: uint,
        serials: list(uint),
        jobs: list(struct<Job>({ ...circumstances, body: bytes })),
      },
      stable: { position: uint, results: optional(list(uint)) },
      commit: { position: uint, priority: uint },
      recall: { query: uint, clientId: text, requestId: text, method: text, messages: uint },
      digestStarted: { position: uint },
      backOff: { serial: uint, quietMs: uint, inDatabase: bool },
    }),
  ),
  output: union<WriterReport>({
    executed: { version: uint, position: uint, reply: bytes, writes: uint, runMicros: uint },
    rerun: { serial: uint, priority: uint, how: oneOf("resumed", "repeated") },
    committed: { position: uint },
    usedNetwork: { method: text },
    digestDue: { position: uint },
    recalled: { query: uint, reply: optional(bytes), forgotten: uint },
    fault: { message: text, corrupt: bool },
    crashed: { message: text, serial: optional(uint) },
    paces: { slow: list(struct<SlowKind>({ method: text, priority: uint, slowMs: float })) },
  }),
};

export type ReadReport =
  | { readonly type: "answer"; readonly id: number; readonly outcome: Outcome; readonly elapsedMs: number }
  | { readonly type: "fault"; readonly message: string; readonly corrupt: boolean };

export const READER: Protocol<ReadCommand, ReadReport> = {
  name: "reader",
  commands: list(
    union<ReadCommand>({
      read: { id: uint, long: bool, call: callCodec, circumstances: struct<Circumstances>(circumstances) },
      abandon: { id: uint },
    }),
  ),
  output: union<ReadReport>({
    answer: { id: uint, outcome: outcomeCodec, elapsedMs: float },
    fault: { message: text, corrupt: bool },
  }),
};

export type AsideCommand =
  /** `build` changes when `services` must be called anew. */
  | { readonly type: "run"; readonly call: Call; readonly circumstances: Circumstances; readonly build: number }
  | { readonly type: "giveUp" };

export type AsideReport =
  /** The thread waits for the answer. */
  | { readonly type: "ask"; readonly question: Buffer }
  | { readonly type: "finished"; readonly outcome: Outcome; readonly keepableMs: number }
  | { readonly type: "usedNetwork"; readonly method: string }
  /** The run must be left to the writer. */
  | { readonly type: "unfit" }
  /** It has given up its run. */
  | { readonly type: "free" };

/** What a run that is aside has to say to its own stand-in. */
export type RunReport = Exclude<AsideReport, { type: "free" | "usedNetwork" }>;

export const ASIDE: Protocol<AsideCommand, AsideReport> = {
  name: "aside",
  commands: list(
    union<AsideCommand>({
      run: { call: callCodec, circumstances: struct<Circumstances>(circumstances), build: uint },
      giveUp: {},
    }),
  ),
  output: union<AsideReport>({
    ask: { question: bytes },
    finished: { outcome: outcomeCodec, keepableMs: float },
    usedNetwork: { method: text },
    unfit: {},
    free: {},
  }),
};
