import * as grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { pino } from "pino";
import { onTestFinished } from "vitest";
import { createIdentify } from "../../src/server/identity.js";
import { addServices } from "../../src/server/interceptor.js";
import { success } from "../../src/wire/call.js";
import { freeAddress } from "../support/ports.js";

export const PROTO_OPTIONS = { longs: String, enums: String, defaults: true, oneofs: true };
const definition = loadSync(new URL("echo.proto", import.meta.url).pathname, PROTO_OPTIONS);
export const Echo = grpc.loadPackageDefinition(definition).edge.Echo;

const locals = {
  Where: (call, callback) => callback(null, { text: call.getHost() }),
  Chat: (call) => call.on("data", (note) => call.write(note)).on("end", () => call.end()),
};
export const methods = Object.entries(Echo.service).map(([name, method]) => ({
  ...method,
  readOnly: false,
  local: locals[name],
}));

/** Records what it is given. It echoes each call, unless `behave` is replaced. */
export class FakeRouter {
  admissions = [];
  cancelled = [];
  fetches = [];
  position = 10;
  group = { ready: true, stable: 10, self: "a", coordinator: "a", replicas: [] };
  echo = ({ call }, answer) => answer({ position: ++this.position, priority: 5, outcome: success(...call.messages) });
  behave = this.echo;

  call(admission, answer) {
    this.admissions.push(admission);
    this.behave(admission, answer);
    return () => this.cancelled.push(admission);
  }

  submit(admission, answer) {
    this.admissions.push(admission);
    answer(success());
  }

  fetch(ticket, timeoutMs, answer) {
    this.fetches.push({ ...ticket, timeoutMs });
    const submitted = this.admissions.find(({ call }) => call.requestId === ticket.requestId);
    if (submitted) this.echo(submitted, answer);
    return () => {};
  }

  view() {
    return this.group;
  }
}

export async function listen(server, address, credentials = grpc.ServerCredentials.createInsecure()) {
  await new Promise((resolve, reject) =>
    server.bindAsync(address, credentials, (error) => (error ? reject(error) : resolve())),
  );
  onTestFinished(() => server.forceShutdown());
}

export async function startServer({ identity, serverOptions, credentials, address, cluster, logger } = {}) {
  address ??= await freeAddress();
  const router = new FakeRouter();
  router.group.replicas = [{ id: "a", address }];
  const server = new grpc.Server(serverOptions);
  logger ??= pino({ enabled: false });
  const interceptor = addServices(server, { router, methods, identify: createIdentify(identity), logger, cluster });
  onTestFinished(() => interceptor.close());
  await listen(server, address, credentials);
  return { address, router, server, interceptor };
}

export function connect(address, options = {}, credentials = grpc.credentials.createInsecure(), Client = Echo) {
  const client = new Client(address, credentials, { "grpc.use_local_subchannel_pool": 1, ...options });
  onTestFinished(() => client.close());
  return client;
}

export function metadataOf(entries = {}) {
  const metadata = new grpc.Metadata();
  for (const [key, values] of Object.entries(entries)) for (const value of [values].flat()) metadata.add(key, value);
  return metadata;
}

/** Makes a call of any kind, and resolves to all that came back. A client stream takes a list of requests. */
export function invoke(client, name, request, entries = {}, { started, ...options } = {}) {
  const method = client[name];
  const result = { headers: undefined, messages: [] };
  const callback = (error, reply) => error || result.messages.push(reply);
  const rest = [metadataOf(entries), options, ...(method.responseStream ? [] : [callback])];
  const call = method.requestStream ? client[name](...rest) : client[name](request, ...rest);
  if (method.requestStream) {
    for (const message of request) call.write(message);
    call.end();
  }
  started?.(call);
  return new Promise((resolve) => {
    call.on("metadata", (headers) => Object.assign(result, { headers: headers.toJSON() }));
    call.on("data", (message) => result.messages.push(message));
    call.on("error", () => {});
    call.on("status", ({ code, details, metadata }) => {
      const fate = metadata.get("eropsar-outcome")[0];
      setImmediate(() => resolve({ ...result, code, details, fate, trailers: metadata.toJSON() }));
    });
  });
}
