import { fileURLToPath } from "node:url";
import ledger from "../support/ledger.mjs";

// The ledger, with the trace context that the handler saw in place of a line's text.
export default {
  ...ledger,
  proto: fileURLToPath(new URL("../support/ledger.proto", import.meta.url)),
  services(parts) {
    const handlers = ledger.services(parts)["test.Ledger"];
    function Append(call, callback) {
      call.request.text = [...call.metadata.get("traceparent"), ...call.metadata.get("tracestate")].join(" ");
      handlers.Append(call, callback);
    }
    return { "test.Ledger": { ...handlers, Append } };
  },
};
