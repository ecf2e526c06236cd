import { status } from "@grpc/grpc-js";
import {
  type Context,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  type TextMapGetter,
  trace,
} from "@opentelemetry/api";
import { parseAddress } from "../config/address.js";
import type { ReplicaConfig } from "../config/schema.js";
import type { ReplicaRouter } from "../server/replica-router.js";
import { stagesOf } from "../server/timing.js";
import type { Header } from "../wire/call.js";
import { headerText } from "../wire/metadata.js";

const HEADERS: TextMapGetter<readonly Header[]> = { keys: (headers) => headers.map(({ key }) => key), get: headerText };
/** OpenTelemetry counts only these against a server. The others say that the caller was wrong, or went away. */
const SERVER_ERRORS = new Set([
  "UNKNOWN",
  "DEADLINE_EXCEEDED",
  "UNIMPLEMENTED",
  "INTERNAL",
  "UNAVAILABLE",
  "DATA_LOSS",
]);

/**
 * Gives each answered call a span, with a child for each stage. They are made afterwards, from the times that the
 * driver keeps anyway, so a call that is not sampled, or a process with no SDK, pays for one inert object.
 */
export function startSpans(router: ReplicaRouter, { id, address }: ReplicaConfig): void {
  const listening = parseAddress(address);
  const server = { "rpc.system.name": "grpc", "server.address": listening?.host, "server.port": listening?.port };
  router.on("answered", ({ call, clientId }, { position, priority, outcome }, startedAt, times) => {
    const tracer = trace.getTracer("eropsar");
    const now = performance.now();
    const toWallMs = Date.now() - now;
    const caller = propagation.extract(ROOT_CONTEXT, call.metadata, HEADERS);
    const method = call.method.slice(1);
    // A sampler sees only these.
    const attributes = { ...server, "rpc.method": method };
    const span = tracer.startSpan(
      method,
      { kind: SpanKind.SERVER, startTime: startedAt + toWallMs, attributes },
      caller,
    );
    if (!span.isRecording()) return;
    const code = status[outcome.code] ?? "UNKNOWN";
    span.setAttributes({
      "rpc.status_code": code,
      // The names of earlier conventions, which dashboards still use.
      "rpc.system": "grpc",
      "rpc.grpc.status_code": outcome.code,
      "eropsar.replica": id,
      "eropsar.client_id": clientId,
      "eropsar.priority": priority,
      "eropsar.position": position,
      "eropsar.rollbacks": times?.rollbacks ?? 0,
      "eropsar.resumed": times?.resumed ?? 0,
      "eropsar.repeated": times?.repeated ?? 0,
    });
    if (SERVER_ERRORS.has(code)) span.setAttribute("error.type", code).setStatus({ code: SpanStatusCode.ERROR });
    if (times !== undefined) {
      const parent: Context = trace.setSpan(caller, span);
      let startTime = times.submittedAt + toWallMs;
      for (const [stage, ms] of Object.entries(stagesOf(times, now))) {
        tracer.startSpan(`eropsar.${stage}`, { startTime }, parent).end(startTime + ms);
        startTime += ms;
      }
    }
    span.end(now + toWallMs);
  });
}
