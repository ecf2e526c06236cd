import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import protobuf from "protobufjs";
import { messageOf, UserError } from "../base/errors.js";
import { suggest } from "../config/problems.js";
// For its side effect: protobufjs learns the well-known files that it does not bundle, such as descriptor.proto.
import "@grpc/proto-loader";

export interface Method {
  /** shop.Shop/Checkout */
  readonly name: string;
  readonly requestType: protobuf.Type;
  readonly requestStream: boolean;
  readonly responseStream: boolean;
  readonly readOnly: boolean;
}

export function methodsInProtos(files: readonly string[], importPaths: readonly string[]): Method[] {
  const root = new protobuf.Root();
  root.resolvePath = (origin, target) => {
    const folders = [...importPaths, dirname(origin), ...files.map(dirname)];
    return folders.map((folder) => resolve(folder, target)).find(existsSync) ?? target;
  };
  try {
    return methodsIn(root.loadSync([...files], { keepCase: true }).resolveAll());
  } catch (error) {
    throw new UserError(`cannot load ${files.join(", ")}: ${messageOf(error)}`);
  }
}

export function methodsIn(scope: protobuf.ReflectionObject): Method[] {
  if (!(scope instanceof protobuf.Service)) return (scope as protobuf.Namespace).nestedArray?.flatMap(methodsIn) ?? [];
  return scope.methodsArray.map((method) => ({
    name: `${scope.fullName.slice(1)}/${method.name}`,
    requestType: method.resolvedRequestType as protobuf.Type,
    requestStream: method.requestStream === true,
    responseStream: method.responseStream === true,
    readOnly: ["NO_SIDE_EFFECTS", 1].includes(method.getOption("idempotency_level")),
  }));
}

/** Finds shop.Shop/Checkout by that name, as shop.Shop.Checkout, or by any ending of it that is unique. */
export function findMethod(methods: readonly Method[], typed: string): Method {
  const dotted = (name: string): string => `.${name.replace(/^\//, "").replace("/", ".")}`;
  const exact = methods.find(({ name }) => dotted(name) === dotted(typed));
  const [found, ...others] = exact ? [exact] : methods.filter(({ name }) => dotted(name).endsWith(dotted(typed)));
  if (found && others.length === 0) return found;
  if (found) throw new UserError(`${typed} could be ${found.name} or ${others[0]?.name}; write the full name`);
  const names = methods.map(({ name }) => (/[./]/.test(typed) ? name : name.slice(name.indexOf("/") + 1)));
  throw new UserError(
    `there is no method ${typed}; ${names.length > 0 ? suggest(typed, names) : "no service was found"}`,
  );
}
