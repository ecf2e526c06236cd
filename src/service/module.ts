import type { PeerCertificate } from "node:tls";
import type {
  Metadata,
  ServerReadableStream,
  ServerUnaryCall,
  ServerWritableStream,
  sendUnaryData,
} from "@grpc/grpc-js";
import type { Options } from "@grpc/proto-loader";
import type Database from "better-sqlite3";
import { UserError } from "../base/errors.js";
import { checkEffects, type Effect } from "../effects/definition.js";
import type { PriorityTransform } from "../priorities/policies/transform.js";
import type { CallContext } from "./handlers/context.js";

// biome-ignore lint/suspicious/noExplicitAny: messages are typed by the .proto file, which TypeScript cannot read
type Message = any;

/** The call of a handler whose kind is not declared. */
export type ServiceCall = ServerUnaryCall<Message, Message> &
  ServerReadableStream<Message, Message> &
  ServerWritableStream<Message, Message> & { readonly context: CallContext };

/** Handlers by method name, in grpc-js's own form. */
export type Handlers = Record<string, (call: ServiceCall, callback: sendUnaryData<Message>) => unknown>;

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

/** A module has one of `services`, `processor` and `sidecar`. */
export interface ServiceModule {
  readonly proto: string | URL | readonly (string | URL)[];
  readonly protoOptions?: Options;
  /** SQL scripts, each applied once and in order. Never edit one that has been applied. */
  readonly migrations?: readonly string[];
  /** Methods that run on the entry replica alone, as "package.Service/Method". */
  readonly local?: readonly string[];
  /** Handlers by full service name. It is called more than once, so it should only prepare. */
  readonly services?: (resources: { readonly db: Database.Database }) => Record<string, Handlers | object>;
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

const isText = (value: unknown): boolean => typeof value === "string" && value !== "";
const isTextList = (value: unknown): boolean => Array.isArray(value) && value.every(isText);
const isObject = (value: unknown): value is Record<string, unknown> => typeof value === "object" && value !== null;
const isFunction = (value: unknown): boolean => typeof value === "function";

function isProto(value: unknown): boolean {
  const files = [value].flat();
  return files.length > 0 && files.every((file) => isText(file) || file instanceof URL);
}

function isSidecar(value: unknown): boolean {
  if (!isObject(value) || Object.keys(value).length !== 1) return false;
  return isText(value.address) || (isTextList(value.command) && (value.command as string[]).length > 0);
}

function isLayer(value: unknown): boolean {
  return isObject(value) && isFunction(value.create) && [value.needs ?? [], value.offers ?? []].every(isTextList);
}

const isLayers = (value: unknown): boolean => isObject(value) && Object.values(value).every(isLayer);

const FIELDS = new Map<string, readonly [accepts: (value: unknown) => boolean, expected: string]>([
  ["proto", [isProto, "the path of a .proto file, or a list of them"]],
  ["protoOptions", [isObject, "an object with options of @grpc/proto-loader"]],
  ["migrations", [isTextList, "a list of SQL strings"]],
  ["local", [isTextList, 'a list of names such as "package.Service/Method"']],
  ["services", [isFunction, 'a function such as ({ db }) => ({ "package.Service": { Method() {} } })']],
  ["processor", [isFunction, "a function that returns { dispatch, getState, setState }"]],
  ["identify", [isFunction, "a function that returns the caller's client id"]],
  ["effects", [isObject, "an object such as { charge: { async run(payload, { key }) {} } }"]],
  ["priority", [isFunction, "a function such as (call, soFar) => ({ priority: 1 })"]],
  ["groupLayers", [isLayers, "an object of layers such as { name: { needs: [], offers: [], create() {} } }"]],
  ["sidecar", [isSidecar, 'either { command: ["program", "argument"] } or { address: "host:port" }']],
]);

export function checkModuleShape(module: unknown): ServiceModule {
  if (!isObject(module)) throw new UserError("its default export must be an object with proto and services");
  for (const key of new Set(["proto", ...Object.keys(module)])) {
    const field = FIELDS.get(key);
    if (field === undefined) throw new UserError(`unknown key "${key}"; the keys are ${[...FIELDS.keys()].join(", ")}`);
    const [accepts, expected] = field;
    if ((key === "proto" || module[key] !== undefined) && !accepts(module[key])) {
      throw new UserError(`${key} must be ${expected}`);
    }
  }
  if ([module.services, module.processor, module.sidecar].filter(Boolean).length !== 1) {
    throw new UserError("it must have exactly one of services, processor and sidecar");
  }
  if (module.services === undefined && (module.migrations ?? module.local) !== undefined) {
    throw new UserError("migrations and local go with services, not with processor or sidecar");
  }
  if (isObject(module.effects)) {
    if (module.services === undefined) throw new UserError("effects go with services, not with processor or sidecar");
    checkEffects(module.effects);
  }
  return module as unknown as ServiceModule;
}
