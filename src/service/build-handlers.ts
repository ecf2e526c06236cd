import { messageOf, UserError } from "../base/errors.js";
import type { Connection } from "../state/connections/connection.js";
import { guardedDatabase } from "../state/connections/guarded-database.js";
import { isLocalFault } from "../state/faults.js";
import { countMigrations } from "../state/state-file.js";
import { type Factory, type Handler, handlerOf, isThenable } from "./handlers/invoke.js";
import { type ServiceDefinition, servicesIn } from "./protos.js";
import { type LoadedModule, NO_SERVICES } from "./read-module.js";

const DRIZZLE_MIGRATE = `the group applies migrations itself; in place of Drizzle's migrate(), give the module migrations: "./drizzle"`;

function factoriesOf({ module, extensions }: LoadedModule): Factory[] {
  const all: Factory[] = ["services", ...extensions.all.flatMap(({ factory }) => factory ?? [])];
  return all.filter((factory) => module[factory] !== undefined && module[factory] !== NO_SERVICES);
}

/** Calls the module's factories on a connection, and returns their handlers by gRPC path. */
export function buildHandlers(loaded: LoadedModule, connection: Connection): Map<string, Handler> {
  const handlers = new Map<string, Handler>();
  for (const factory of factoriesOf(loaded)) {
    for (const [path, handler] of handlersIn(loaded, servicesOf(loaded, connection, factory), factory)) {
      const other = handlers.get(path)?.definition;
      if (other) throw new UserError(`${path.slice(1)} is in ${other.factory ?? "services"} and in ${factory}`);
      handlers.set(
        path,
        factory === "services" ? handler : { ...handler, definition: { ...handler.definition, factory } },
      );
    }
  }
  return handlers;
}

/** `services` is what the factory returned. */
export function handlersIn(
  loaded: LoadedModule,
  services: unknown,
  factory: Factory = "services",
): Map<string, Handler> {
  if (isThenable(services)) {
    throw new UserError(`${factory}() must not be async; await at the top of the module instead`);
  }
  if (typeof services !== "object" || services === null || Object.keys(services).length === 0) {
    throw new UserError(
      `${factory}() must return handlers by service name, as in { "package.Service": { Method() {} } }`,
    );
  }
  const known = servicesIn(loaded.packageDefinition);
  const handlers = Object.entries(services).flatMap(([name, implementation]) => {
    const definition = known.get(name);
    if (definition === undefined) {
      const source = loaded.module.definitions ? "definitions" : ".proto files";
      throw new UserError(
        `the ${source} have no service "${name}"; they have ${[...known.keys()].join(", ") || "none"}`,
      );
    }
    return handlersOf(name, definition, implementation);
  });
  return new Map(handlers.map((handler) => [handler.definition.path, handler]));
}

/** Calls the factories only for the SQL functions that they define. One may stumble over a table that is still to come. */
export function defineFunctions(loaded: LoadedModule, connection: Connection): void {
  for (const factory of factoriesOf(loaded)) {
    try {
      callFactory(loaded, connection, factory, true);
    } catch (error) {
      if (isLocalFault(error)) throw error;
    }
  }
}

function servicesOf(loaded: LoadedModule, connection: Connection, factory: Factory): unknown {
  const migrationsPending = countMigrations(connection.native) < loaded.migrations.length;
  try {
    return callFactory(loaded, connection, factory, migrationsPending);
  } catch (error) {
    if (!/(unknown|no such) function/.test(messageOf(error))) throw error;
    // It may prepare a statement before it defines a function that the table's index needs. That works after a
    // migration, which leaves the function defined, so it must also work after a restart.
    defineFunctions(loaded, connection);
    return callFactory(loaded, connection, factory, migrationsPending);
  }
}

function callFactory(
  { module }: LoadedModule,
  connection: Connection,
  factory: Factory,
  migrationsPending: boolean,
): unknown {
  connection.migrationsPending = migrationsPending;
  connection.native.defaultSafeIntegers(false);
  connection.building = true;
  try {
    const services = module[factory]?.({ db: guardedDatabase(connection) });
    if (isThenable(services)) services.then(undefined, () => {});
    return services;
  } catch (error) {
    if (isLocalFault(error)) throw error;
    const cause = messageOf(error).includes("__drizzle_migrations") ? DRIZZLE_MIGRATE : messageOf(error);
    throw new UserError(`${factory}() failed: ${cause}`, { cause: error });
  } finally {
    connection.building = false;
    connection.closeIterators();
  }
}

function handlersOf(service: string, definition: ServiceDefinition, implementation: unknown): Handler[] {
  if (typeof implementation !== "object" || implementation === null) {
    throw new UserError(`"${service}" must be an object with a handler for each method`);
  }
  const members = implementation as Record<string, unknown>;
  // The instance of a class may have fields of its own; in a plain object a stray key is a misspelt method.
  const strays = new Set(implementation.constructor === Object ? Object.keys(members) : []);
  const handlers: Handler[] = [];
  for (const [name, method] of Object.entries(definition)) {
    const key = members[name] === undefined ? (method.originalName ?? name) : name;
    const handle = members[key];
    if (handle === undefined || handle === Reflect.get(Object.prototype, key)) continue;
    if (typeof handle !== "function") throw new UserError(`the handler of ${service}/${name} must be a function`);
    strays.delete(key);
    handlers.push(handlerOf(method, handle as Handler["handle"], implementation));
  }
  const stray = [...strays].find((key) => typeof members[key] === "function");
  if (stray !== undefined) {
    throw new UserError(`${service} has no method "${stray}"; it has ${Object.keys(definition).join(", ")}`);
  }
  return handlers;
}
