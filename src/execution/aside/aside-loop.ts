import { deserialize, serialize } from "node:v8";
import { present } from "../../base/errors.js";
import { handlersIn } from "../../service/build-handlers.js";
import { type Handler, invoke } from "../../service/handlers/invoke.js";
import { watchNetwork } from "../../service/handlers/network-use.js";
import { containStrayErrors } from "../../service/handlers/stray-errors.js";
import type { LoadedModule } from "../../service/read-module.js";
import { currentRun, fence, interruption, liveCaller, Run } from "../../state/run.js";
import { giveWay, Niceness } from "../processes/niceness.js";
import { Fd, waitForFrame } from "../processes/outlet.js";
import type { Loop, LoopHost, Role } from "../processes/roles.js";
import { forwardedDatabase, type Line } from "./forwarded-database.js";
import { keepableMsOf } from "./paces.js";
import {
  type Answer,
  ASIDE,
  type AsideCommand,
  type AsideReport,
  type Question,
  type Request,
  unpackThrown,
} from "./questions.js";

/** Runs one handler at a time, away from the writer. It never learns that it was overtaken: an answer just takes longer. */
class AsideLoop implements Loop<AsideCommand>, Line {
  building = false;
  run: Run | undefined;
  asked = 0;
  #built: { readonly build: number; readonly handlers: Map<string, Handler> } | undefined;

  constructor(
    private readonly loaded: LoadedModule,
    private readonly host: LoopHost<AsideReport>,
  ) {
    containStrayErrors();
    watchNetwork((method) => this.#report({ type: "usedNetwork", method }));
    giveWay(Niceness.longWork);
  }

  get isOpen(): boolean {
    return this.run?.state === "running" && (this.building || currentRun() === this.run);
  }

  place(): number | undefined {
    return this.run && 1;
  }

  turn(commands: readonly AsideCommand[]): void {
    // A run that is given up in the same breath need not start.
    const last = commands.at(-1);
    if (last?.type === "run") this.#start(last);
    if (last?.type !== "giveUp") return;
    this.abandonRun();
    // After the listeners that tell the handler.
    setImmediate(() => this.#report({ type: "free" }));
  }

  abandonRun(): void {
    if (this.run === undefined) return;
    this.run.abort();
    this.run = undefined;
    // A query builder may have been left holding a lock of its own.
    this.#built = undefined;
  }

  close(): void {}

  ask(request: Request): unknown {
    const run = this.building ? present(this.run, "the run that `services` is called for") : liveCaller();
    if (run.state === "aborted") throw interruption();
    fence.enterDatabase();
    try {
      const question: Question = {
        number: ++this.asked,
        request,
        building: this.building,
        random: run.random.position,
      };
      this.#report({ type: "ask", question: serialize(question) });
      const frame = waitForFrame(Fd.output);
      if (frame.length === 0) {
        run.abort();
        throw interruption();
      }
      const { value, error, random } = deserialize(frame) as Answer;
      run.random.position = random;
      if (error !== undefined) throw unpackThrown(error);
      return value;
    } finally {
      fence.leaveDatabase();
    }
  }

  #report(report: AsideReport): void {
    this.host.emit(report);
    this.host.flush();
  }

  #start({ call, circumstances, build }: Extract<AsideCommand, { type: "run" }>): void {
    const run = new Run(call.method, circumstances, (result) => {
      this.run = undefined;
      const keepableMs = keepableMsOf(run);
      this.#report(result instanceof Error ? { type: "unfit" } : { type: "finished", outcome: result, keepableMs });
      this.host.wake();
    });
    run.callExtension = (_run, name, parameters) => {
      return this.ask({
        type: "extension",
        name,
        checked: this.loaded.contextMethods[name]?.check(this.loaded, ...parameters),
      });
    };
    this.run = run;
    this.asked = 0;
    if (this.#built?.build !== build) this.#built = { build, handlers: this.#build() };
    const handler = present(this.#built.handlers.get(call.method), "a handler that the writer has");
    if (run.state === "running") run.execute(() => invoke(handler, call, run));
  }

  #build(): Map<string, Handler> {
    this.building = true;
    try {
      const services = this.loaded.module.services?.({ db: forwardedDatabase(this) });
      this.ask({ type: "built" });
      return handlersIn(this.loaded, services);
    } finally {
      this.building = false;
    }
  }
}

export const asideRole: Role<object, AsideCommand, AsideReport> = {
  ...ASIDE,
  open: (loaded, _settings, host) => new AsideLoop(loaded, host),
  fault: () => ({ type: "unfit" }),
};
