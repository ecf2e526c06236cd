import {
  type Context,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  type TextMapGetter,
  trace,
} from "@opentelemetry/api";
import type { ReplicaRouter } from "../server/replica-router.js";
import { stagesOf } from "../server/timing.js";
import { Code, type Header } from "../wire/call.js";
import { headerText } from "../wire/metadata.js";

const HEADERS: TextMapGetter<readonly Header[]> = { keys: (headers) => headers.map(({ key }) => key), get: headerText };

/**
 * Gives each answered call a span, with a child for each stage. They are made afterwards, from the times that the
 * driver keeps anyway, so a call that is not sampled, or a process with no SDK, pays for one inert object.
 */
export function startSpans(router: ReplicaRouter, replica: string): void {
  router.on("answered", ({ call, clientId }, { position, priority, outcome }, startedAt, times) => {
    const tracer = trace.getTracer("eropsar");
    const now = performance.now();
    const toWallMs = Date.now() - now;
    const caller = propagation.extract(ROOT_CONTEXT, call.metadata, HEADERS);
    const span = tracer.startSpan(
      call.method.slice(1),
      { kind: SpanKind.SERVER, startTime: startedAt + toWallMs },
      caller,
    );
    if (!span.isRecording()) return;
    span.setAttributes({
      "rpc.system": "grpc",
      "rpc.grpc.status_code": outcome.code,
      "eropsar.replica": replica,
      "eropsar.client_id": clientId,
      "eropsar.priority": priority,
      "eropsar.position": position,
      "eropsar.rollbacks": times?.rollbacks ?? 0,
      "eropsar.resumed": times?.resumed ?? 0,
      "eropsar.repeated": times?.repeated ?? 0,
    });
    if (outcome.code !== Code.ok) span.setStatus({ code: SpanStatusCode.ERROR });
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
