import { bool, bytes, type Codec, list, optional, repeating, struct, text, uint, union } from "../../base/codec.js";
import { callCodec, type Outcome, outcomeCodec } from "../call.js";
import type { Circumstances } from "../machine.js";
import type { Command, Job, Report } from "../protocol.js";
import type { ReadCommand } from "../reading/read-loop.js";

// These never leave the process, so they need no version.

const circumstances = { serial: uint, clientId: text, priority: uint, time: float(), seed: repeating(bytes) };

function float(): Codec<number> {
  return {
    write(out, value) {
      out.reserve(8);
      out.length = out.buffer.writeDoubleLE(value, out.length);
    },
    read: (from) => from.buffer.readDoubleLE(from.take(8)),
  };
}

export const commandsCodec = list(
  union<Command>({
    history: {
      version: uint,
      from: uint,
      serials: list(uint),
      jobs: list(struct<Job>({ ...circumstances, body: bytes })),
    },
    stable: { position: uint },
    commit: { position: uint, priority: uint },
    recall: { query: uint, clientId: text, requestId: text, method: text, messages: uint },
  }),
);

export const reportCodec = union<Report>({
  executed: { version: uint, position: uint, reply: bytes, writes: uint, runMicros: uint },
  committed: { position: uint },
  digest: { position: uint, digest: text },
  recalled: { query: uint, reply: optional(bytes), forgotten: uint },
  fault: { message: text, corrupt: bool },
  crashed: { message: text, serial: optional(uint) },
});

export const readCommandsCodec = list(
  union<ReadCommand>({
    read: { id: uint, long: bool, call: callCodec, circumstances: struct<Circumstances>(circumstances) },
    abandon: { id: uint },
  }),
);

export type ReadReport =
  | { readonly type: "answer"; readonly id: number; readonly outcome: Outcome; readonly elapsedMs: number }
  | { readonly type: "fault"; readonly message: string; readonly corrupt: boolean };

export const readReportCodec = union<ReadReport>({
  answer: { id: uint, outcome: outcomeCodec, elapsedMs: float() },
  fault: { message: text, corrupt: bool },
});
