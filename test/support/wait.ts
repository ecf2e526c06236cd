import { setTimeout as sleep } from "node:timers/promises";

export { sleep };

/** A probe may cost a connection, which a long wait should not take from the process it waits for. */
const POLL_MS = { first: 10, longest: 120 };

/** Polls until `probe` returns something truthy, and returns that. A probe that throws is tried again. */
export async function until(what, probe, timeoutMs = 120_000) {
  const deadline = Date.now() + timeoutMs;
  let cause: unknown;
  for (let pause = POLL_MS.first; Date.now() < deadline; pause = Math.min(pause * 1.3, POLL_MS.longest)) {
    try {
      const result = await probe();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    await sleep(pause);
  }
  throw new Error(`gave up waiting until ${what}`, { cause });
}
