import { UserError } from "../base/errors.js";
import type { ServiceModule } from "./module.js";
/** What a key must hold, and the words for that. `accepts` may also throw an error of its own. */
export type KeyRule = readonly [accepts: (value: unknown, owner: Fields) => boolean, expected: string];
type Fields = Readonly<Record<string, unknown>>;

const isText = (value: unknown): boolean => typeof value === "string" && value !== "";
export const isTextList = (value: unknown): value is string[] => Array.isArray(value) && value.every(isText);
export const isObject = (value: unknown): value is Fields => typeof value === "object" && value !== null;
export const isFunction = (value: unknown): boolean => typeof value === "function";

const isPath = (value: unknown): boolean => isText(value) || value instanceof URL;
const isFilledList = (value: unknown): boolean => Array.isArray(value) && value.length > 0;

function isProto(value: unknown): boolean {
  const files = [value].flat();
  return files.length > 0 && files.every(isPath);
}

function isSidecar(value: unknown): boolean {
  if (!isObject(value) || Object.keys(value).length !== 1) return false;
  return isText(value.address) || (isTextList(value.command) && value.command.length > 0);
}

const MODULE_KEYS: Readonly<Record<string, KeyRule>> = {
  proto: [isProto, "the path of a .proto file, or a list of them; generated code goes in definitions: [ShopService]"],
  definitions: [isFilledList, "a list of grpc-js service definitions, such as [ShopService]"],
  protoOptions: [isObject, "an object with options of @grpc/proto-loader"],
  migrations: [(value) => isTextList(value) || isPath(value), "a list of SQL strings, or the path of a folder"],
  reads: [isTextList, 'a list of names such as "package.Service/Method"'],
  local: [isTextList, 'a list of names such as "package.Service/Method"'],
  services: [isFunction, 'a function such as ({ db }) => ({ "package.Service": { Method() {} } })'],
  processor: [isFunction, "a function that returns { dispatch, getState, setState }"],
  identify: [isFunction, "a function that returns the caller's client id"],
  sidecar: [isSidecar, 'either { command: ["program", "argument"] } or { address: "host:port" }'],
};

/** `place` is where the object stands in the module, or empty for the module itself. */
export function checkKeys(given: Fields, rules: Readonly<Record<string, KeyRule>>, required: string, place = ""): void {
  for (const key of new Set([required, ...Object.keys(given)])) {
    const rule = Object.hasOwn(rules, key) ? rules[key] : undefined;
    if (rule === undefined) {
      const unknown = `unknown key "${key}"; the keys are ${Object.keys(rules).join(", ")}`;
      throw new UserError(place === "" ? unknown : `${place} has an ${unknown}`);
    }
    const [accepts, expected] = rule;
    if ((key === required || given[key] !== undefined) && !accepts(given[key], given)) {
      throw new UserError(`${place && `${place}.`}${key} must be ${expected}`);
    }
  }
}

export function checkModuleShape(module: unknown, featureKeys: Readonly<Record<string, KeyRule>>): ServiceModule {
  if (!isObject(module)) throw new UserError("its default export must be an object with proto and services");
  checkKeys(module, { ...MODULE_KEYS, ...featureKeys }, module.definitions === undefined ? "proto" : "definitions");
  if ([module.services, module.processor, module.sidecar].filter(Boolean).length !== 1) {
    throw new UserError("it must have exactly one of services, processor and sidecar");
  }
  if (module.services === undefined && (module.migrations ?? module.local) !== undefined) {
    throw new UserError("migrations and local go with services, not with processor or sidecar");
  }
  if (module.services === undefined && module.reads !== undefined) {
    throw new UserError("reads goes with services, not with processor or sidecar");
  }
  return module as unknown as ServiceModule;
}
