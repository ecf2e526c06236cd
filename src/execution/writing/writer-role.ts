import { faultReport } from "../../state/faults.js";
import { AsideAdapter } from "../aside/aside-adapter.js";
import { Paces, type SlowKind } from "../aside/paces.js";
import type { Command } from "../executor/protocol.js";
import { WRITER, type WriterReport } from "../processes/codecs.js";
import { giveWay, Niceness } from "../processes/niceness.js";
import type { Role } from "../processes/roles.js";
import { ExecutorLoop, type LoopSettings } from "./executor-loop.js";

export interface WriterSettings extends LoopSettings {
  /** What earlier writers have found slow. */
  readonly slow: readonly SlowKind[];
  /** The request whose own code, and not SQL, cost the last writer its life. */
  readonly stubborn: number | undefined;
}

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
