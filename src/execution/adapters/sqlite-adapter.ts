import type { Call } from "../call.js";
import { type Handler, invoke } from "../handlers/invoke.js";
import type { Run } from "../handlers/run.js";
import { containStrayErrors } from "../handlers/stray-errors.js";
import { buildHandlers } from "../loading/build-handlers.js";
import type { LoadedModule } from "../loading/read-module.js";
import type { Connection } from "../sqlite/connection.js";
import { type StateAdapter, unknownMethod } from "./adapter.js";

/** grpc-js handlers whose state is the state file's own tables. */
export class SqliteAdapter implements StateAdapter {
  #handlers: Map<string, Handler> | undefined;

  constructor(
    private readonly loaded: LoadedModule,
    private readonly connection: Connection,
  ) {
    containStrayErrors();
  }

  start(call: Call, run: Run): void {
    this.#handlers ??= buildHandlers(this.loaded, this.connection);
    const handler = this.#handlers.get(call.method);
    if (handler === undefined) throw unknownMethod(call.method);
    run.execute(() => invoke(handler, call, run));
  }

  rolledBack(): void {}

  reset(): void {
    this.#handlers = undefined;
  }

  close(): void {}
}
