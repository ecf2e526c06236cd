import { fileURLToPath } from "node:url";
import { INITIAL_VALUE, violationsIn } from "../linearizability/checker.js";
import { call, serviceClient } from "../support/cluster.js";
import { PRIORITIES, pick } from "./callers.js";

const Client = serviceClient(fileURLToPath(new URL("registers.proto", import.meta.url)), "chaos.Registers");
const KEYS = ["w", "x", "y", "z"];
const METHODS = { read: "Read", write: "Write", cas: "CompareAndSet" };

/** Twelve callers who read, write and compare-and-set a few registers, and the history of what they saw. */
export class Registers {
  history = [];
  #lastSeen = new Map();
  #values = 0;

  constructor(callers, random) {
    for (const clientId of Object.keys(PRIORITIES)) {
      for (const intercepted of [true, true, false, false]) {
        const pauseMs = clientId === "urgent" ? 60 : 25;
        callers.add({ Client, clientId, intercepted, random, pauseMs }, (send) => this.#act(send, clientId, random));
      }
    }
  }

  async #act(send, clientId, random) {
    const [key, kind] = [pick(random, KEYS), pick(random, ["read", "read", "write", "write", "cas"])];
    const change = { value: `v${this.#values++}`, expected: this.#lastSeen.get(key) ?? INITIAL_VALUE };
    const fields = { key, ...{ read: {}, write: { value: change.value }, cas: change }[kind] };
    const workMs = clientId === "idle" && random() < 0.3 ? 8 : 0;
    const start = performance.now();
    const { reply, mayHaveRun } = await send(METHODS[kind], { ...fields, workMs });
    // A call that is said not to have run stays out, so the checker objects if its value ever shows.
    if (mayHaveRun) this.history.push({ ...fields, kind, start, end: Infinity });
    if (reply === undefined) return;
    const position = reply.trailers["eropsar-position"];
    this.history.push({ ...fields, kind, start, end: performance.now(), found: reply.value, clientId, position });
    this.#lastSeen.set(key, kind === "write" ? change.value : reply.value);
  }

  /** Reads every register at every replica, so that a write lost at the very end shows too. */
  async readEverywhere(cluster) {
    for (const client of cluster.ids.map((id) => cluster.plainClient(id, Client))) {
      for (const key of KEYS) {
        const start = performance.now();
        const { value } = await call(client, "Read", { key });
        this.history.push({ key, kind: "read", start, end: performance.now(), found: value });
      }
    }
  }

  problems() {
    return violationsIn(this.history).map((violation) => `not linearizable: ${JSON.stringify(violation)}`);
  }
}
