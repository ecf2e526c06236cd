import { messageOf, UserError } from "../base/errors.js";
import type { MethodInfo } from "../service/load-service.js";
import type { Call } from "../wire/call.js";

export function nameOf({ path }: MethodInfo): string {
  return path.slice(1);
}

/** `name` is "package.Service/Method", or the method's name alone where that is unique. */
export function methodNamed(methods: readonly MethodInfo[], name: string, caller: string): MethodInfo {
  const [method, another] = methods.filter(({ path }) => path === name || path.endsWith(`/${name}`));
  if (method !== undefined && another === undefined) return method;
  const problem = method ? "which several services have" : "which is not a replicated method";
  throw new UserError(
    `${caller} calls ${JSON.stringify(name)}, ${problem}; use one of ${methods.map(nameOf).join(", ")}`,
  );
}

/** The request of a client stream is a list. */
export function callOf(method: MethodInfo, request: unknown = {}): Call {
  try {
    const messages = (method.requestStream ? [request].flat() : [request]).map((each) => method.requestSerialize(each));
    return { method: method.path, requestId: "", floor: undefined, metadata: [], messages };
  } catch (error) {
    throw new UserError(`the sample request of ${nameOf(method)} is not valid: ${messageOf(error)}`);
  }
}
