import type { LoadedModule } from "../../service/read-module.js";
import type { Command, ExecutorLink, Report } from "../executor/protocol.js";
import { ExecutorLoop, type LoopSettings } from "./executor-loop.js";

export interface RunningExecutor extends ExecutorLink {
  close(): Promise<void>;
}

/** An executor on the caller's thread. */
export async function startInThread(
  loaded: LoadedModule,
  settings: LoopSettings,
  onReports: (reports: readonly Report[]) => void,
): Promise<RunningExecutor> {
  const commands: Command[] = [];
  const reports: Report[] = [];
  let waking: NodeJS.Immediate | undefined;
  let closed = false;

  const flush = (): void => {
    if (reports.length > 0 && !closed) onReports(reports.splice(0));
  };
  // Not at once: the caller's messages should leave before a handler takes the thread.
  const wake = (): void => {
    waking ??= setImmediate(() => {
      waking = undefined;
      loop.turn(commands.splice(0));
    });
  };
  const loop = await ExecutorLoop.open(loaded, settings, {
    sharesThread: loaded.module.sidecar === undefined,
    report: (report) => reports.push(report) === 1 && queueMicrotask(flush),
    wake,
  });

  return {
    position: loop.position,
    send(batch) {
      for (const command of batch) commands.push(command);
      wake();
    },
    close() {
      closed = true;
      clearImmediate(waking);
      return loop.close();
    },
  };
}
