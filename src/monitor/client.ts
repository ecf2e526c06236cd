import { once } from "node:events";
import { Client, credentials, Metadata, type ServiceError, status } from "@grpc/grpc-js";
import { present, UserError } from "../base/errors.js";
import { callUnary } from "../wire/rpc.js";
import * as api from "./api.js";

const TIMEOUT_MS = 30_000;

/** Reaches the agent of this host through its socket, which `socketOf` names. */
export function connectAgent(socket: string): api.Monitor {
  const client = new Client(`unix:${socket}`, credentials.createInsecure(), {
    "grpc.use_local_subchannel_pool": 1,
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 500,
  });

  function explain(error: unknown): unknown {
    const { code, details } = error as ServiceError;
    if (code === status.FAILED_PRECONDITION) return new UserError(details);
    if (code !== status.UNAVAILABLE && code !== status.DEADLINE_EXCEEDED) return error;
    return new UserError(`no agent answers at ${socket}; run "eropsar monitor agent" as this user`);
  }

  function call<Reply>(name: string, request: object): Promise<Reply> {
    const method = present(api.monitorService()[name], name);
    return callUnary<Reply>(client, method, request, new Metadata(), { deadline: Date.now() + TIMEOUT_MS }).catch(
      (error) => Promise.reject(explain(error)),
    );
  }

  async function subscribe(filter: api.EventFilter = {}): Promise<api.Subscription> {
    const { path, requestSerialize, responseDeserialize } = present(api.monitorService().Subscribe, "Subscribe");
    const request = api.checked(api.filterSchema, filter);
    const stream = client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, request);
    let failure: unknown;
    let isClosed = false;
    stream.on("error", (error) => {
      failure = error;
    });
    try {
      await once(stream, "metadata", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    } catch {
      stream.cancel();
      throw explain(failure ?? { code: status.DEADLINE_EXCEEDED });
    }
    return {
      async *[Symbol.asyncIterator]() {
        try {
          yield* stream;
          if (failure) throw failure;
        } catch (error) {
          if (!isClosed) throw explain(error);
        } finally {
          stream.cancel();
        }
      },
      close() {
        isClosed = true;
        stream.cancel();
      },
    };
  }

  // Checked here too, because protobuf would drop a misspelt key and wrap a negative number.
  return {
    status: () => call("Status", {}),
    register: async (registration) => call("Register", api.checked(api.registrationSchema, registration)),
    unregister: async (name) => void (await call("Unregister", { name })),
    addNotified: async (notified) => void (await call("AddNotified", api.checked(api.notifiedSchema, notified))),
    removeNotified: async (name) => void (await call("RemoveNotified", { name })),
    setTarget: async (change) => void (await call("SetTarget", api.checked(api.targetSchema, change))),
    removeTarget: async (name) => void (await call("RemoveTarget", { name })),
    subscribe,
    close: async () => client.close(),
  };
}
