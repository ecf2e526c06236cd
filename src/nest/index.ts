// Runs a NestJS gRPC microservice as a service module. It imports nothing of Nest, which stays the user's dependency.

import { AsyncLocalStorage } from "node:async_hooks";
import type { ServiceDefinition } from "@grpc/grpc-js";
import type Database from "better-sqlite3";
import type { Handlers, ServiceModule } from "../service/module.js";

// An application is made once in a process, while a replica calls `services` with several connections.
const current = new AsyncLocalStorage<Database.Database>();

const METHODS = ["prepare", "exec", "pragma", "transaction"] as const;

function currentDatabase(): Database.Database {
  const database = current.getStore();
  if (database !== undefined) return database;
  throw new Error("db of eropsar/nest can only be used while a call is handled, not in a constructor or a hook");
}

/** The database of the call that is being handled, for a provider. Keep none of its statements between calls. */
export const db = {
  ...Object.fromEntries(
    METHODS.map((name) => [
      name,
      (...parameters: unknown[]): unknown => Reflect.apply(currentDatabase()[name], currentDatabase(), parameters),
    ]),
  ),
  get inTransaction(): boolean {
    return currentDatabase().inTransaction;
  },
} as Database.Database;

/** Starts `app`, whose strategy is `server`, a ServerGrpc. Its controllers go to the replica instead of a port. */
export async function fromNest(
  app: { listen(): Promise<unknown> },
  server: { createClient(): Promise<unknown> },
): Promise<Required<Pick<ServiceModule, "definitions" | "services">>> {
  if (typeof server?.createClient !== "function") {
    throw new TypeError("fromNest takes the application, and the ServerGrpc that is its strategy");
  }
  const added: { definition: ServiceDefinition; handlers: Handlers }[] = [];
  // Nest's name for making the grpc-js server. The rest of its transport then works as it always does.
  server.createClient = async () => ({
    addService(definition: ServiceDefinition, handlers: Handlers): void {
      if (Object.keys(handlers).length > 0) added.push({ definition, handlers });
    },
    tryShutdown: (done: () => void): void => done(),
    forceShutdown(): void {},
  });
  await app.listen();
  if (added.length === 0) {
    throw new Error("Nest found no @GrpcMethod for the package; make the application with { strategy: server }");
  }
  return {
    definitions: added.map(({ definition }) => definition),
    services: ({ db }) => Object.fromEntries(added.map(({ definition, handlers }) => over(db, definition, handlers))),
  };
}

function over(database: Database.Database, definition: ServiceDefinition, handlers: Handlers): [string, Handlers] {
  const bound: Handlers = {};
  for (const [name, { originalName = name }] of Object.entries(definition)) {
    const handle = handlers[name] ?? handlers[originalName];
    if (handle !== undefined) bound[name] = (call, callback) => current.run(database, handle, call, callback);
  }
  return [Object.values(definition)[0]?.path.split("/")[1] ?? "", bound];
}
