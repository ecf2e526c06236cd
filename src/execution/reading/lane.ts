import type { LoadedModule } from "../../service/read-module.js";
import type { Outcome } from "../../wire/call.js";
import { type ReadCommand, ReadLoop } from "./read-loop.js";

/** A ReadLoop, wherever it lives. */
export interface Lane {
  /** Commands of one turn of the event loop travel together. Never answers before it returns. */
  send(command: ReadCommand): void;
  /** The id of the read in progress. */
  running(): number | undefined;
  close(): Promise<void>;
}

export interface LaneEvents {
  answer(id: number, result: Outcome | Error, elapsedMs: number): void;
  ended(ending: LaneEnding): void;
}

export type LaneEnding =
  /** Of this replica. */
  | { readonly how: "fault"; readonly error: Error }
  /** Some code would not stop. */
  | { readonly how: "killed" }
  /** `culprit` is the id of the read that ended its process. */
  | { readonly how: "crashed"; readonly message: string; readonly culprit: number | undefined };

export function inThreadLane(loaded: LoadedModule, stateFile: string, events: LaneEvents): Lane {
  const commands: ReadCommand[] = [];
  let loop: ReadLoop | undefined;
  let waking: NodeJS.Immediate | undefined;
  const wake = (): void => {
    waking ??= setImmediate(() => {
      waking = undefined;
      try {
        loop ??= new ReadLoop(loaded, stateFile, { answer: events.answer, wake });
        loop.turn(commands.splice(0));
      } catch (error) {
        events.ended({ how: "fault", error: error as Error });
      }
    });
  };
  return {
    send(command) {
      commands.push(command);
      wake();
    },
    running: () => loop?.place(),
    async close() {
      clearImmediate(waking);
      loop?.close();
    },
  };
}
