import { bool, bytes, list, oneOf, optional, struct, text, uint, union } from "../../base/codec.js";
import { AsideAdapter } from "../aside/aside-adapter.js";
import { Paces, type SlowKind } from "../aside/paces.js";
import { type Command, faultReport, type Job, type Report } from "../executor/protocol.js";
import { giveWay, Niceness } from "../processes/niceness.js";
import { circumstanceFields, float, type Protocol, type Role } from "../processes/roles.js";
import { ExecutorLoop, type LoopSettings } from "./executor-loop.js";

export interface WriterSettings extends LoopSettings {
  /** What earlier writers have found slow. */
  readonly slow: readonly SlowKind[];
  /** The request whose own code, and not SQL, cost the last writer its life. */
  readonly stubborn: number | undefined;
}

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
        jobs: list(struct<Job>({ ...circumstanceFields, body: bytes })),
      },
      stable: { position: uint, results: optional(list(uint)) },
      commit: { position: uint, priority: uint },
      recall: { query: uint, clientId: text, requestId: text, method: text, messages: uint },
      digestStarted: { position: uint },
      backOff: { serial: uint, quietMs: uint, inDatabase: bool },
    }),
  ),
  output: union<WriterReport>({
    executed: { version: uint, position: uint, reply: bytes, writes: uint, runMicros: uint, log: optional(list(text)) },
    rerun: { serial: uint, priority: uint, how: oneOf("resumed", "repeated") },
    committed: { position: uint },
    paused: { position: uint },
    usedNetwork: { method: text },
    unrepeatable: { method: text },
    digestDue: { position: uint },
    recalled: { query: uint, reply: optional(bytes), forgotten: uint },
    fault: { message: text, corrupt: bool },
    crashed: { message: text, serial: optional(uint) },
    paces: { slow: list(struct<SlowKind>({ method: text, priority: uint, slowMs: float })) },
  }),
};

/** The executor in a handler process. */
export const writerRole: Role<WriterSettings, Command, WriterReport> = {
  ...WRITER,
  open(loaded, settings, { emit, wake }) {
    giveWay(Niceness.writer);
    const paces = new Paces(settings.slow, settings.stubborn, (slow) => emit({ type: "paces", slow }));
    return ExecutorLoop.open(loaded, settings, {
      sharesThread: false,
      report: (report) => emit(report as WriterReport),
      wake,
      servicesAdapter: (connection) =>
        new AsideAdapter(loaded, connection, paces, (method) => emit({ type: "usedNetwork", method })),
    });
  },
  fault: (error) => faultReport(error) as WriterReport,
};
