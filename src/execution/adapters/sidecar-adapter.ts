import { randomUUID } from "node:crypto";
import { messageOf, UserError } from "../../base/errors.js";
import type { MethodDefinition } from "../../service/handlers/invoke.js";
import { bounded } from "../../service/handlers/response.js";
import type { Sidecar } from "../../service/module.js";
import { methodsIn } from "../../service/protos.js";
import { folderOf, type LoadedModule } from "../../service/read-module.js";
import type { WriteConnection } from "../../state/connections/write-connection.js";
import { isLocalFault } from "../../state/faults.js";
import type { Run } from "../../state/run.js";
import { type Call, Code, failure, type Outcome } from "../../wire/call.js";
import { BackendEndedError } from "../executor/protocol.js";
import { SavedState, type StateAdapter, unknownMethod } from "./adapter.js";
import { Backend } from "./backend.js";

const LEGAL_KEY = /^[0-9a-z_.-]+$/;
const LEGAL_TEXT = /^[ -~]*$/;
const LAST_CODE = 16;

/** A Processor in another process. The state file holds its state, so a new backend can take over at any time. */
export class SidecarAdapter implements StateAdapter {
  readonly #saved: SavedState;
  readonly #methods: Map<string, MethodDefinition>;
  readonly #connect: () => Backend;
  #backend: Backend;
  /** Resolves to the epoch of the last SetState. They go one at a time, or an older one could arrive last. */
  #restored: Promise<string> = Promise.resolve("");
  #isCurrent = false;

  static async open(loaded: LoadedModule, sidecar: Sidecar, connection: WriteConnection): Promise<SidecarAdapter> {
    const adapter = new SidecarAdapter(loaded, sidecar, connection);
    try {
      await adapter.#epoch();
      return adapter;
    } catch (error) {
      adapter.close();
      throw isLocalFault(error) ? error : new UserError(`the sidecar's backend did not start: ${messageOf(error)}`);
    }
  }

  private constructor(loaded: LoadedModule, sidecar: Sidecar, connection: WriteConnection) {
    this.#saved = new SavedState(connection);
    this.#methods = new Map(methodsIn(loaded.packageDefinition).map((method) => [method.path, method]));
    this.#connect = () => new Backend(sidecar, folderOf(loaded.modulePath));
    this.#backend = this.#connect();
  }

  start(call: Call, run: Run): void {
    const definition = this.#methods.get(call.method);
    if (definition === undefined) throw unknownMethod(call.method);
    const { time, clientId, priority } = run.circumstances;
    const request = { ...call, nowMs: time, seed: run.random.bytes(32), clientId, priority };
    // The backend may have died before this request came. Only a second failure is laid at the request's door.
    this.#attempt(request, definition, run)
      .catch((error) => {
        if (run.state !== "running" || isLocalFault(error)) throw error;
        this.#backend.close();
        this.#backend = this.#connect();
        this.#isCurrent = false;
        return this.#attempt(request, definition, run);
      })
      .catch((error) => {
        run.fault(isLocalFault(error) ? error : new BackendEndedError(`the backend failed: ${messageOf(error)}`));
      });
  }

  rolledBack(): void {
    this.#isCurrent = false;
  }

  reset(): void {}

  close(): void {
    this.#backend.close();
  }

  async #attempt(request: object, definition: MethodDefinition, run: Run): Promise<void> {
    const epoch = await this.#epoch();
    run.assertLive();
    const outcome = checked(await this.#backend.call("Dispatch", { ...request, epoch }, run.signal), definition);
    if (outcome.code === Code.ok) {
      const { state } = await this.#backend.call<{ state: Buffer }>("GetState", { epoch }, run.signal);
      run.assertLive();
      this.#saved.save(Buffer.from(state));
    }
    run.answer(outcome);
  }

  #epoch(): Promise<string> {
    if (this.#isCurrent) return this.#restored;
    const request = { epoch: randomUUID(), state: this.#saved.load() };
    const backend = this.#backend;
    const restore = (): Promise<string> => backend.call("SetState", request).then(() => request.epoch);
    this.#restored = this.#restored.then(restore, restore);
    this.#isCurrent = true;
    return this.#restored;
  }
}

/** A reply that gRPC could not carry fails the request here, alike on every replica. */
function checked(reply: Outcome, { responseStream }: MethodDefinition): Outcome {
  const illegal = [...reply.headers, ...reply.trailers].find(
    ({ key, value }) => !LEGAL_KEY.test(key) || !(key.endsWith("-bin") || LEGAL_TEXT.test(value.toString("latin1"))),
  );
  if (illegal) return failure(Code.internal, `the backend sent illegal metadata under ${JSON.stringify(illegal.key)}`);
  if (reply.code > LAST_CODE) return failure(Code.internal, `the backend sent the unknown status code ${reply.code}`);
  if (!responseStream && reply.messages.length !== (reply.code === Code.ok ? 1 : 0)) {
    return failure(Code.internal, `the backend sent ${reply.messages.length} messages with status ${reply.code}`);
  }
  return bounded(reply);
}
