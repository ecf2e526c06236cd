import { createHash } from "node:crypto";
import { fileURLToPath } from "node:url";
import { status } from "@grpc/grpc-js";
import type Database from "better-sqlite3";
import { UserError } from "../base/errors.js";
import { FEATURES, loadService } from "../replica/featured-service.js";
import { fixBuiltInsInHandlers, withFixedDate } from "../service/determinism/built-ins.js";
import type { LogLine } from "../service/handlers/log.js";
import type { MethodInfo } from "../service/load-service.js";
import type { ServiceModule } from "../service/module.js";
import { checkSqliteAddon } from "../storage/sqlite-addon.js";
import { Code, type Header, type Outcome } from "../wire/call.js";
import { isLegal, isLogged, toMetadata } from "../wire/metadata.js";
import { LoneReplica } from "./lone-replica.js";
import { callOf, methodNamed } from "./sample-calls.js";

// biome-ignore lint/suspicious/noExplicitAny: messages and payloads are typed by the .proto file or not at all
type Message = any;

export interface TestOptions {
  /** Where the clock starts. It moves only by `advance`. 2030-01-01T00:00:00Z by default. */
  readonly now?: number | Date;
  /** The same seed and the same calls give the same random values. */
  readonly seed?: string | number;
  /** A SQLite file to start from, as in the configuration. It is copied. */
  readonly initialState?: string;
}

export interface TestCallOptions {
  readonly clientId?: string;
  /** A second call with this id gets the first one's reply. */
  readonly requestId?: string;
  /** From 1 to 9; 5 by default. */
  readonly priority?: number;
  readonly metadata?: Readonly<Record<string, string | Buffer>>;
}

/** A service on a database of its own. What a test asks of it happens in order, one thing at a time. */
export interface TestService {
  /** A plain connection, to put rows there or to look at them. */
  readonly db: Database.Database;
  /** What handlers have written to `context.log`. */
  readonly logs: readonly LogLine[];
  /** The clock, in milliseconds since 1970. */
  readonly now: number;
  /** Gives the reply, or rejects with `code`, `details` and `metadata`. The messages of a stream are an array. */
  call<Reply = Message>(method: string, request?: unknown, options?: TestCallOptions): Promise<Reply>;
  /** Moves the clock on. Workflows and schedules that fall due on the way run at their times. */
  advance(ms: number): Promise<void>;
  /** The effects that are recorded and not finished, those of earlier requests first. None is ever run. */
  effects(): Promise<{ name: string; key: string; payload: Message }[]>;
  /** Goes on as if the effect's `run` had returned `result`. */
  finishEffect(key: string, result?: unknown): Promise<void>;
  /** Goes on as if an effect that a workflow waits for had used up its attempts. */
  failEffect(key: string, message: string): Promise<void>;
  /** Deletes the database. */
  close(): Promise<void>;
}

// Now, so that a module which is imported next keeps the replaced functions.
fixBuiltInsInHandlers();
checkSqliteAddon();

/** Runs a service module in this process, with a replica's transactions and rules, and no group. */
export async function testService(
  module: ServiceModule | string | URL,
  options: TestOptions = {},
): Promise<TestService> {
  const { now = Date.UTC(2030, 0), seed = 0, initialState } = options;
  const source = module instanceof URL ? fileURLToPath(module) : module;
  const startsAt = wholeNumber("now", now instanceof Date ? now.getTime() : now, 0);
  const service = await withFixedDate(() => loadService(source, { initialState }));
  const replica = new LoneReplica(service, startsAt, createHash("sha256").update(String(seed)).digest());
  await withFixedDate(() => replica.open(initialState)).catch(async (error) => {
    await replica.close();
    throw error;
  });
  const features = (await Promise.all(FEATURES.all.map((one) => one.startInTest?.(replica)))).flatMap(
    (one) => one ?? [],
  );
  const settle = async (): Promise<void> => {
    for (const feature of features) await feature.settle?.();
  };
  const replicated = service.methods.filter(({ local }) => local === undefined);

  let queue: Promise<unknown> = Promise.resolve();
  function inTurn<T>(action: () => T | Promise<T>): Promise<T> {
    const done = queue.then(() =>
      withFixedDate(async () => {
        const result = await action();
        await settle();
        return result;
      }),
    );
    queue = done.catch(() => {});
    return done;
  }

  const added = features
    .flatMap(({ methods = {} }) => Object.entries(methods))
    .map(([name, method]) => [name, (...parameters: never[]) => inTurn(() => method(...parameters))]);
  return {
    ...(Object.fromEntries(added) as Pick<TestService, "effects" | "finishEffect" | "failEffect">),
    db: replica.db,
    logs: replica.logs,
    get now() {
      return replica.now;
    },
    async call(name, request, { clientId, requestId = "", priority, metadata = {} } = {}) {
      const method = methodNamed(replicated, name, "the test");
      const call = { ...callOf(method, request), requestId, metadata: headersOf(metadata) };
      const caller = {
        clientId,
        priority: priority === undefined ? undefined : wholeNumber("priority", priority, 1, 9),
      };
      const { last } = await inTurn(async () => {
        const first = await replica[method.readOnly ? "read" : "order"](call, caller);
        // In an object, because a workflow may need later turns to end.
        return { last: features.map((feature) => feature.follow?.(method, first)).find(Boolean) ?? first };
      });
      return replyOf(method, (await last).outcome);
    },
    advance: (ms) =>
      inTurn(async () => {
        const until = replica.now + wholeNumber("the time to advance by", ms, 0);
        for (await settle(); replica.now < until; await settle()) {
          const dueAt = Math.min(...features.map((feature) => feature.dueAt?.() ?? until));
          replica.now = Math.min(Math.max(dueAt, replica.now + 1), until);
        }
      }),
    close: () => replica.close(),
  };
}

function wholeNumber(what: string, value: number, least: number, most = 8.64e15): number {
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw new UserError(`${what} must be a whole number from ${least} to ${most}, not ${value}`);
}

/** Without what a replica keeps from handlers, such as credentials. */
function headersOf(metadata: Readonly<Record<string, string | Buffer>>): Header[] {
  const headers = Object.entries(metadata).map(([key, value]) => ({
    key: key.toLowerCase(),
    value: Buffer.from(value),
  }));
  const illegal = headers.find((header) => !isLegal(header));
  if (illegal) throw new UserError(`gRPC cannot carry the metadata ${JSON.stringify(illegal.key)}`);
  return headers.filter(isLogged);
}

function replyOf(method: MethodInfo, { code, details, trailers, messages }: Outcome): Message {
  if (code !== Code.ok) {
    throw Object.assign(new Error(`${code} ${status[code]}: ${details}`), {
      code,
      details,
      metadata: toMetadata(trailers),
    });
  }
  const replies = messages.map((message) => method.responseDeserialize(message));
  return method.responseStream ? replies : replies[0];
}
