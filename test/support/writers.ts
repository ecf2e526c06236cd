import { call } from "./cluster.js";
import { sleep } from "./wait.js";

/** Callers that append lines of their own to the ledger, one after another, until `stop` or a bound. */
export function startWriters(
  client,
  { count = 8, linesEach = 20_000, padding = Buffer.alloc(0), meanPauseMs = 0 } = {},
) {
  const acknowledged = [];
  const failures = [];
  let stopping = false;
  const prefix = Math.random().toString(36).slice(2, 8);
  const writers = Array.from({ length: count }, async (_, writer) => {
    for (let line = 0; line < linesEach && !stopping; line++) {
      const text = `${prefix}-${writer}-${line}`;
      await call(client, "Append", { text, padding }).then(
        () => acknowledged.push(text),
        (error) => failures.push(error),
      );
      if (meanPauseMs > 0) await sleep(Math.random() * 2 * meanPauseMs);
    }
  });
  return {
    acknowledged,
    failures,
    async stop() {
      stopping = true;
      await Promise.all(writers);
    },
  };
}
