import { writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { call, serviceClient } from "../support/cluster.js";

export const GATE = resolve("test/priorities/gate.mjs");
export const Gate = serviceClient("test/priorities/gate.proto", "test.Gate");

/** Resolves once the request is in History. */
export function enqueue(client, request, options = {}) {
  return call(client, "Pass", request, { ...options, headers: { "eropsar-submit": "true" } });
}

let gates = 0;

/** Puts a request in History that runs until the returned function is called. */
export async function block(cluster, client, priority, text = "blocker") {
  const until = join(cluster.folder, `gate-${++gates}`);
  await enqueue(client, { text, until, priority });
  return () => writeFileSync(until, "");
}

export async function priorityOf(client, options, method = "Look", request = {}) {
  return Number((await call(client, method, request, options)).trailers["eropsar-priority"]);
}
