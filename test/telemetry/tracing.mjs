import { appendFileSync } from "node:fs";
import { isMainThread } from "node:worker_threads";
import { NodeTracerProvider, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-node";

const exporter = {
  export(spans, done) {
    for (const span of spans) {
      const { name, attributes, status, startTime, endTime, parentSpanContext } = span;
      const [startMs, endMs] = [startTime, endTime].map(([seconds, nanos]) => seconds * 1e3 + nanos / 1e6);
      const line = {
        ...span.spanContext(),
        parent: parentSpanContext?.spanId,
        name,
        attributes,
        status,
        startMs,
        endMs,
      };
      appendFileSync(process.env.SPANS_FILE, `${JSON.stringify(line)}\n`);
    }
    done({ code: 0 });
  },
  shutdown: async () => {},
};

if (isMainThread) new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
