import { invoke, isThenable, type MethodDefinition } from "../../service/handlers/invoke.js";
import { containStrayErrors } from "../../service/handlers/stray-errors.js";
import type { Processor, ServiceCall } from "../../service/module.js";
import { makeProcessor, stateOf } from "../../service/processor.js";
import type { LoadedModule } from "../../service/read-module.js";
import type { WriteConnection } from "../../state/connections/write-connection.js";
import type { Run } from "../../state/run.js";
import type { Call } from "../../wire/call.js";
import { SavedState, type StateAdapter, unknownMethod } from "./adapter.js";

/** The Processor of Aragão's thesis: state in memory, with a checkpoint after each request. */
export class ProcessorAdapter implements StateAdapter {
  readonly #saved: SavedState;
  #processor: Processor | undefined;

  constructor(
    private readonly loaded: LoadedModule,
    private readonly connection: WriteConnection,
  ) {
    containStrayErrors();
    this.#saved = new SavedState(connection);
  }

  start(call: Call, run: Run): void {
    const definition = this.loaded.declared.get(call.method);
    if (definition === undefined) throw unknownMethod(call.method);
    this.#processor ??= makeProcessor(this.loaded.module, this.#saved.load());
    const processor = this.#processor;
    const handle = (serverCall: unknown): unknown => this.#dispatch(processor, definition, serverCall as ServiceCall);
    run.execute(() => invoke({ definition, handle, answersBy: "return" }, call, run));
  }

  /** A new object rather than setState on the old one, which an interrupted request may go on changing. */
  rolledBack(): void {
    this.#processor = undefined;
  }

  reset(): void {
    this.rolledBack();
  }

  #dispatch(
    processor: Processor,
    { path, requestStream, responseStream }: MethodDefinition,
    call: ServiceCall,
  ): unknown {
    const finish = (reply: unknown): unknown => {
      this.#save(stateOf(processor));
      return responseStream ? Array.from((reply ?? []) as Iterable<unknown>) : reply;
    };
    const dispatch = (request: unknown): unknown => {
      const reply = processor.dispatch(path, request, call);
      return isThenable(reply) ? reply.then(finish) : finish(reply);
    };
    if (requestStream) return call.toArray().then(dispatch);
    // In a promise, so that a stream's exception becomes its status as a unary one does.
    return responseStream ? Promise.resolve(call.request).then(dispatch) : dispatch(call.request);
  }

  #save(state: Buffer): void {
    this.connection.enter();
    try {
      this.#saved.save(state);
    } catch (error) {
      throw this.connection.failed(error);
    } finally {
      this.connection.leave();
    }
  }
}
