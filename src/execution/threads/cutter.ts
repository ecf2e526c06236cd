import { Session } from "node:inspector";
import { BEFORE_CUT } from "./shared.js";

const TERMINATED = 2;

/** Ends the JavaScript that a worker is running, and leaves the worker alive. It opens no inspector port. */
export class Cutter {
  static #shared: Cutter | undefined;
  readonly #session = new Session();
  readonly #sessionIds = new Map<string, string>();
  readonly #waiting = new Map<string, () => void>();
  #users = 0;

  /** One for the process, because a session attaches to every worker. */
  static acquire(): Cutter {
    Cutter.#shared ??= new Cutter();
    Cutter.#shared.#users++;
    return Cutter.#shared;
  }

  private constructor() {
    const session = this.#session;
    session.connect();
    session.on("NodeWorker.attachedToWorker", ({ params }) => {
      // The inspector's workerId is a count of its own. The title reads "[worker 3] name".
      this.#sessionIds.set(params.workerInfo.title.split(" ").at(-1) ?? "", params.sessionId);
    });
    session.on("NodeWorker.detachedFromWorker", ({ params }) => {
      this.#waiting.delete(params.sessionId);
      for (const [threadName, id] of this.#sessionIds) if (id === params.sessionId) this.#sessionIds.delete(threadName);
    });
    session.on("NodeWorker.receivedMessageFromWorker", ({ params }) => {
      if (JSON.parse(params.message).id === TERMINATED) this.#waiting.get(params.sessionId)?.();
    });
    session.post("NodeWorker.enable", { waitForDebuggerOnStart: false });
  }

  reaches(threadName: string): boolean {
    return this.#sessionIds.has(threadName);
  }

  /** `landed` may be called in the midst of other code, as the inspector delivers by interrupt. */
  cut(threadName: string, landed: () => void): void {
    const sessionId = this.#sessionIds.get(threadName) ?? "";
    const send = (message: object): void =>
      this.#session.post("NodeWorker.sendMessageToWorker", { sessionId, message: JSON.stringify(message) });
    this.#waiting.set(sessionId, landed);
    const expression = `globalThis[Symbol.for("${BEFORE_CUT}")]()`;
    send({ id: 1, method: "Runtime.evaluate", params: { expression, silent: true } });
    send({ id: TERMINATED, method: "Runtime.terminateExecution" });
  }

  release(): void {
    if (--this.#users > 0) return;
    Cutter.#shared = undefined;
    this.#session.disconnect();
  }
}
