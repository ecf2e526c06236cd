import { buildHandlers, defineFunctions } from "../../service/build-handlers.js";
import { asPartOfRun, type HandlerParts } from "../../service/extension.js";
import { type Handler, invoke, type RawHandler } from "../../service/handlers/invoke.js";
import { containStrayErrors } from "../../service/handlers/stray-errors.js";
import type { LoadedModule } from "../../service/read-module.js";
import type { Connection } from "../../state/connections/connection.js";
import { guardedDatabase } from "../../state/connections/guarded-database.js";
import { fence, type Run } from "../../state/run.js";
import type { Call } from "../../wire/call.js";
import { type StateAdapter, unknownMethod } from "./adapter.js";

/** grpc-js handlers whose state is the state file's own tables. */
export class SqliteAdapter implements StateAdapter {
  #handlers: Map<string, Handler> | undefined;
  /** The latest handler went on after it had returned. */
  #awaits = false;
  readonly #builtIns = new Map<string, Handler | RawHandler>();
  #parts: HandlerParts | undefined;
  readonly #callExtension = (run: Run, name: string, parameters: unknown[]): unknown =>
    this.applyExtension(run, name, this.loaded.contextMethods[name]?.check(this.loaded, ...parameters));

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
    const given = this.#handlerOf(call.method);
    const handler = given === undefined || given.definition.factory !== undefined ? this.#builtIn(call.method) : given;
    if (handler === undefined) throw unknownMethod(call.method);
    run.callExtension = this.#callExtension;
    this.#awaits = false;
    run.execute(() => invoke(handler, call, run));
    this.#awaits = run.state === "running";
  }

  /** The second step of a method that a feature has added to `call.context`. */
  applyExtension(run: Run, name: string, checked: unknown): unknown {
    const method = this.loaded.contextMethods[name];
    return asPartOfRun(this.connection, `context.${name}`, (state) =>
      method?.apply(state, run, checked, this.#partsOf()),
    );
  }

  /** False for a handler of a feature. */
  isServiceMethod(method: string): boolean {
    const handler = this.#handlerOf(method);
    return handler !== undefined && handler.definition.factory === undefined;
  }

  ended(run: Run): void {
    // An ORM keeps a lock or a count for a transaction, which code that was given up may hold, or may still take.
    if (run.state === "aborted" && (this.#awaits || this.connection.inServiceTransaction)) this.reset();
  }

  reset(): void {
    this.#handlers = undefined;
    this.#builtIns.clear();
  }

  #handlerOf(path: string): Handler | undefined {
    this.#handlers ??= buildHandlers(this.loaded, this.connection);
    return this.#handlers.get(path);
  }

  #partsOf(): HandlerParts {
    const { loaded, connection } = this;
    this.#parts ??= {
      loaded,
      connection,
      db: guardedDatabase(connection),
      rebuild: () => this.#rebuild(),
      handlerOf: (path) => this.#handlerOf(path),
    };
    return this.#parts;
  }

  #builtIn(method: string): Handler | RawHandler | undefined {
    const known = this.#builtIns.get(method);
    if (known !== undefined) return known;
    const [handler] = this.loaded.extensions.all.flatMap((feature) => feature.handler?.(method, this.#partsOf()) ?? []);
    if (handler !== undefined) this.#builtIns.set(method, handler);
    return handler;
  }

  #rebuild(): void {
    // Stopped halfway, the factory would be taken for one that fails.
    fence.enterDatabase();
    try {
      this.schemaChanged();
      buildHandlers(this.loaded, this.connection);
    } finally {
      fence.leaveDatabase();
    }
  }
}
