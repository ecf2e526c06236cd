import type { PeerCertificate } from "node:tls";
import type {
  Metadata,
  ServerReadableStream,
  ServerUnaryCall,
  ServerWritableStream,
  ServiceDefinition,
  sendUnaryData,
} from "@grpc/grpc-js";
import type { Options } from "@grpc/proto-loader";
import type Database from "better-sqlite3";
import type { CallContext } from "./handlers/context.js";

// biome-ignore lint/suspicious/noExplicitAny: messages and payloads are typed by the .proto file or not at all
type Message = any;

/** The call of a handler whose kind is not declared. */
export type ServiceCall = ServerUnaryCall<Message, Message> &
  ServerReadableStream<Message, Message> &
  ServerWritableStream<Message, Message> & { readonly context: CallContext };

/** Handlers by method name, in grpc-js's own form. */
export type Handlers = Record<string, (call: ServiceCall, callback: sendUnaryData<Message>) => unknown>;

/** Handlers with the messages of a generated grpc-js server interface. They get `call.context`, and may return the reply. */
export type TypedHandlers<Server> = {
  [Name in keyof Server as string extends Name ? never : Name]: Server[Name] extends (
    call: infer Call,
    callback: infer Callback,
  ) => void
    ? (call: Call & { readonly context: CallContext }, callback: Callback) => Returned<Callback>
    : never;
};

type Returned<Callback> =
  // biome-ignore lint/suspicious/noConfusingVoidType: a handler that calls back returns nothing
  Callback extends sendUnaryData<infer Reply> ? Reply | void | Promise<Reply | void> : unknown;

/** A service whose state is in memory. */
export interface Processor {
  /** Returns the reply or throws a status. For a stream, the request or the reply is an array. */
  dispatch(method: string, request: Message, call: { context: CallContext; metadata: Metadata }): unknown;
  /** Equal states must give equal bytes. */
  getState(): Uint8Array | string;
  setState(state: Buffer): void;
}

/** A backend in another process, which serves proto/processor.proto: one that we start, or one that runs already. */
export type Sidecar = { readonly command: readonly string[] } | { readonly address: string };

/** Where a call stands among others. */
export interface Urgency {
  /** From 1, the most urgent, to 9. */
  readonly priority: number;
  /** Orders the calls of one priority, lowest first; equal ranks go in order of arrival. A whole number from 0. */
  readonly rank: number;
}

/** What a policy may know about a call. */
export interface PriorityCall {
  /** Such as /shop.Shop/Checkout. */
  readonly method: string;
  /** Empty for an anonymous caller. */
  readonly clientId: string;
  /** The entry replica's wall clock, in milliseconds. */
  readonly now: number;
  /** How long the call may take: the caller's deadline or the group's, whichever comes first. */
  readonly timeoutMs: number;
  /** The first value of a metadata key. */
  header(key: string): string | undefined;
  /** The first request message. It is decoded only for a policy that asks. */
  readonly request?: Message;
}

/**
 * A policy. It runs once for each call, on the entry replica, and its answer travels with the request.
 * What it leaves out stays as the policies before it had it.
 */
export type PriorityTransform = (call: PriorityCall, soFar: Urgency) => Partial<Urgency> | undefined;

/** Something that a request does to the world outside: a charge, a mail, a webhook. */
export interface Effect {
  /** Runs once the request is stable, at least once. To be tried again, it throws. `key` never changes. */
  run(
    payload: Message,
    attempt: { readonly key: string; readonly number: number; readonly signal: AbortSignal },
  ): unknown;
  /** Gets what `run` returned, exactly once, as a request of its own. It is bound by a handler's rules. */
  onResult?(settled: {
    readonly db: Database.Database;
    readonly context: CallContext;
    readonly key: string;
    readonly payload: Message;
    readonly result: Message;
  }): unknown;
  /** After this many it is listed as failed. 20 by default. */
  readonly attempts?: number;
  /** For one attempt. 10,000 by default. */
  readonly timeoutMs?: number;
  /** The wait after the first failure. It doubles each time, up to five minutes. 1,000 by default. */
  readonly backoffMs?: number;
}

/** The steps of a workflow. Each is done once, and gives its stored result whenever the function runs again. */
export interface Flow {
  /** Runs `fn` as one request, and gives its result or throws its error. */
  transaction<T>(fn: () => T): Promise<Awaited<T>>;
  /** Runs one of the module's effects, and gives what its `run` returned. Throws once its attempts are used up. */
  effect<T = Message>(name: string, payload?: unknown): Promise<T>;
  sleep(ms: number): Promise<void>;
  /** Calls `fn` with what it last returned, until that is undefined. Each call is atomic. */
  repeat<Cursor>(
    first: Cursor,
    fn: (cursor: Cursor) => Cursor | undefined | Promise<Cursor | undefined>,
  ): Promise<void>;
  /** Gives the value of a `context.sendSignal` of that name, or undefined when the time is up. */
  waitForSignal<T = Message>(name: string, timeoutMs: number): Promise<T | undefined>;
}

/** Starts a workflow at the times of a cron pattern. */
export interface Schedule {
  /** As "package.Service/Method". */
  readonly method: string;
  readonly cron: string;
  readonly timeZone: string;
  readonly request?: object;
  readonly priority?: number;
}

type Resources = { readonly db: Database.Database };

/** A module has `proto` or `definitions`, and its state in SQLite, a `processor` or a `sidecar`. */
export interface ServiceModule {
  readonly proto?: string | URL | readonly (string | URL)[];
  /** Generated grpc-js service definitions, whose codecs are used. A `proto` beside them only describes. */
  readonly definitions?: readonly ServiceDefinition[];
  readonly protoOptions?: Options;
  /** SQL scripts, each applied once and in order, or the folder that has them. Never edit one that has been applied. */
  readonly migrations?: readonly string[] | string | URL;
  /** Methods that only read, as "package.Service/Method", for definitions that do not carry NO_SIDE_EFFECTS. */
  readonly reads?: readonly string[];
  /** Methods that run on the entry replica alone, as "package.Service/Method". */
  readonly local?: readonly string[];
  /** Handlers by full service name. It is called more than once, so it should only prepare. */
  readonly services?: (resources: { readonly db: Database.Database }) => Record<string, Handlers | object>;
  /** Methods made of steps, by full service name. A method is here or in `services`. */
  readonly workflows?: (
    resources: Resources,
  ) => Record<string, Record<string, (call: ServiceCall, flow: Flow) => unknown> | object>;
  readonly schedules?: readonly Schedule[];
  /** Server streams that send what their function returns, and again whenever a write changes that. */
  readonly watches?: (resources: Resources) => Record<string, Record<string, (call: ServiceCall) => unknown> | object>;
  /** Makes a processor in its first state. */
  readonly processor?: () => Processor;
  readonly sidecar?: Sidecar;
  /** What handlers may record with `call.context.effect`, by name. */
  readonly effects?: Readonly<Record<string, Effect>>;
  /** A policy of your own. It runs after those in the configuration, unless that gives it a place. */
  readonly priority?: PriorityTransform;
  /** Layers for the stacks of communication groups, by name. Each is a `Layer` of eropsar/groups. */
  readonly groupLayers?: Readonly<Record<string, { create(context: never): unknown }>>;
  /** With `identity: { from: hook }`, gives a caller's client id, or refuses the caller with undefined. */
  readonly identify?: (caller: {
    readonly metadata: Metadata;
    readonly peer: string;
    readonly certificate: PeerCertificate | undefined;
  }) => string | undefined | Promise<string | undefined>;
}

/** Code that builds on such a module may spread its migrations, and use its proto. */
type ListedModule = Omit<ServiceModule, "proto" | "migrations"> &
  Required<Pick<ServiceModule, "proto">> & { readonly migrations?: readonly string[] };

/** Gives a service module its types. */
export function defineService(module: ListedModule): ListedModule;
export function defineService(module: ServiceModule): ServiceModule;
export function defineService(module: ServiceModule): ServiceModule {
  return module;
}
