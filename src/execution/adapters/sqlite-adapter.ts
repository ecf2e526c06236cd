import { payloadOf, storeEffect } from "../../effects/recording.js";
import { buildHandlers, defineFunctions } from "../../service/build-handlers.js";
import { type Handler, invoke } from "../../service/handlers/invoke.js";
import { containStrayErrors } from "../../service/handlers/stray-errors.js";
import type { LoadedModule } from "../../service/read-module.js";
import type { Connection } from "../../state/connections/connection.js";
import type { Run } from "../../state/run.js";
import type { Call } from "../../wire/call.js";
import { type StateAdapter, unknownMethod } from "./adapter.js";
import { builtInHandler } from "./built-in.js";

/** grpc-js handlers whose state is the state file's own tables. */
export class SqliteAdapter implements StateAdapter {
  #handlers: Map<string, Handler> | undefined;
  readonly #builtIns = new Map<string, Handler>();
  readonly #recordEffect = (run: Run, name: string, payload: unknown): string =>
    storeEffect(this.connection, run, name, payloadOf(this.loaded.module.effects ?? {}, run, name, payload));

  constructor(
    private readonly loaded: LoadedModule,
    private readonly connection: Connection,
    /** A request has changed the schema. */
    private readonly schemaChanged = (): void => this.reset(),
  ) {
    containStrayErrors();
    connection.defineFunctions = () => defineFunctions(loaded, connection);
  }

  start(call: Call, run: Run): void {
    this.#handlers ??= buildHandlers(this.loaded, this.connection);
    const handler = this.#handlers.get(call.method) ?? this.#builtIn(call.method);
    if (handler === undefined) throw unknownMethod(call.method);
    run.recordEffect = this.#recordEffect;
    run.execute(() => invoke(handler, call, run));
  }

  /** False for a handler of our own. */
  isServiceMethod(method: string): boolean {
    this.#handlers ??= buildHandlers(this.loaded, this.connection);
    return this.#handlers.has(method);
  }

  ended(run: Run): void {
    // A query builder holds a lock of its own for a transaction, and the next request must not wait for that.
    if (run.state === "aborted" && this.connection.inServiceTransaction) this.reset();
  }

  rolledBack(): void {}

  reset(): void {
    this.#handlers = undefined;
  }

  close(): void {}

  #builtIn(method: string): Handler | undefined {
    const handler =
      this.#builtIns.get(method) ?? builtInHandler(method, this.loaded, this.connection, this.schemaChanged);
    if (handler !== undefined) this.#builtIns.set(method, handler);
    return handler;
  }
}
