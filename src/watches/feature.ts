import { UserError } from "../base/errors.js";
import type { Feature } from "../server/feature.js";
import { isFunction } from "../service/module-check.js";
/** Server streams that send a query's result, and again whenever a stable write changes it. */
export const watches: Feature = {
  factory: "watches",
  moduleKeys: {
    watches: [isFunction, 'a function such as ({ db }) => ({ "package.Service": { Watch({ request }) {} } })'],
  },
  handler(method, parts) {
    const given = parts.handlerOf(method);
    if (given?.definition.factory !== "watches") return undefined;
    // Each look at the state is a read with one reply.
    return { ...given, answersBy: "return", definition: { ...given.definition, responseStream: false } };
  },
  complete(service) {
    const methods = service.methods.map((method) => {
      if (method.factory !== "watches") return method;
      if (method.responseStream && !method.requestStream && !method.local) return { ...method, readOnly: true };
      throw new UserError(`the watch ${method.path.slice(1)} must take one message, return a stream, and not be local`);
    });
    return { ...service, methods };
  },
  start: async (replica) => replica.service.module.watches && (await import("./watchers.js")).startWatchers(replica),
};
