import { once } from "node:events";
import { rmSync } from "node:fs";
import { promisify } from "node:util";
import {
  type handleUnaryCall,
  Metadata,
  Server,
  ServerCredentials,
  type ServerWritableStream,
  status,
} from "@grpc/grpc-js";
import { messageOf, UserError } from "../base/errors.js";
import { shutDown } from "../transport/listen.js";
import {
  type EventFilter,
  type Monitor,
  type MonitorEvent,
  monitorService,
  type Notified,
  type Registration,
  type TargetChange,
} from "./api.js";

const SHUTDOWN_MS = 1000;

function statusOf(error: unknown): { code: status; details: string } {
  return { code: error instanceof UserError ? status.FAILED_PRECONDITION : status.INTERNAL, details: messageOf(error) };
}

function unary<Request>(handle: (request: Request) => Promise<unknown>): handleUnaryCall<Request, unknown> {
  return (call, callback) =>
    handle(call.request).then(
      (reply) => callback(null, reply ?? {}),
      (error) => callback(statusOf(error)),
    );
}

async function streamEvents(monitor: Monitor, call: ServerWritableStream<EventFilter, MonitorEvent>): Promise<void> {
  const cancelled = new AbortController();
  call.on("cancelled", () => cancelled.abort());
  try {
    const events = await monitor.subscribe(call.request);
    cancelled.signal.addEventListener("abort", () => events.close());
    // The headers tell the caller that no later event will be missed.
    call.sendMetadata(new Metadata());
    for await (const event of events) if (!call.write(event)) await once(call, "drain", { signal: cancelled.signal });
    call.end();
  } catch (error) {
    if (!call.cancelled) call.emit("error", statusOf(error));
  }
}

/** Serves `monitor` on a Unix socket, and returns how to stop. */
export async function serveApi(socket: string, monitor: Monitor): Promise<() => Promise<void>> {
  const server = new Server();
  server.addService(monitorService(), {
    status: unary(() => monitor.status()),
    register: unary((registration: Registration) => monitor.register(registration)),
    unregister: unary(({ name }: { name: string }) => monitor.unregister(name)),
    addNotified: unary((notified: Notified) => monitor.addNotified(notified)),
    removeNotified: unary(({ name }: { name: string }) => monitor.removeNotified(name)),
    setTarget: unary((change: TargetChange) => monitor.setTarget(change)),
    removeTarget: unary(({ name }: { name: string }) => monitor.removeTarget(name)),
    subscribe: (call: ServerWritableStream<EventFilter, MonitorEvent>) => streamEvents(monitor, call),
  });
  // Left by an agent that was killed. A live one would still hold the UDP port.
  rmSync(socket, { force: true });
  await promisify(server.bindAsync.bind(server))(`unix:${socket}`, ServerCredentials.createInsecure());
  return () => shutDown(server, SHUTDOWN_MS);
}
