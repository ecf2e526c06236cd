import { setTimeout as sleep } from "node:timers/promises";

/** The payment provider of both systems. It has no network, so that only they are measured. */
export async function charge({ cents, providerMs }) {
  if (providerMs > 0) await sleep(providerMs);
  return { paid: cents > 0 };
}
