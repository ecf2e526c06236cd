import { recordEffect } from "../built-in/effects.js";
import { builtInHandler } from "../built-in/handlers.js";
import type { Call } from "../call.js";
import { type Handler, invoke } from "../handlers/invoke.js";
import type { Run } from "../handlers/run.js";
import { containStrayErrors } from "../handlers/stray-errors.js";
import { buildHandlers, defineFunctions } from "../loading/build-handlers.js";
import type { LoadedModule } from "../loading/read-module.js";
import type { Connection } from "../sqlite/connection.js";
import { type StateAdapter, unknownMethod } from "./adapter.js";

/** grpc-js handlers whose state is the state file's own tables. */
export class SqliteAdapter implements StateAdapter {
  #handlers: Map<string, Handler> | undefined;
  readonly #recordEffect = (run: Run, name: string, payload: unknown): string =>
    recordEffect(this.connection, this.loaded.module.effects ?? {}, run, name, payload);

  constructor(
    private readonly loaded: LoadedModule,
    private readonly connection: Connection,
  ) {
    containStrayErrors();
    connection.defineFunctions = () => defineFunctions(loaded, connection);
  }

  start(call: Call, run: Run): void {
    this.#handlers ??= buildHandlers(this.loaded, this.connection);
    const handler = this.#handlers.get(call.method) ?? this.#builtIn(call.method, this.#handlers);
    if (handler === undefined) throw unknownMethod(call.method);
    run.recordEffect = this.#recordEffect;
    run.execute(() => invoke(handler, call, run));
  }

  rolledBack(): void {}

  reset(): void {
    this.#handlers = undefined;
  }

  close(): void {}

  #builtIn(method: string, handlers: Map<string, Handler>): Handler | undefined {
    const handler = builtInHandler(method, this.loaded, this.connection, () => this.reset());
    if (handler !== undefined) handlers.set(method, handler);
    return handler;
  }
}
