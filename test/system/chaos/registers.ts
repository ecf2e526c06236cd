import { fileURLToPath } from "node:url";
import { call, serviceClient } from "../../support/cluster.js";
import { INITIAL_VALUE, violationsIn } from "../linearizability/checker.js";
import { PRIORITIES, pick } from "./callers.js";
import { CARELESS, FATAL, SLOW } from "./troubles.mjs";

const Client = serviceClient(fileURLToPath(new URL("registers.proto", import.meta.url)), "chaos.Registers");
const KEYS = ["w", "x", "y", "z"];
const METHODS = { read: "Read", write: "Write", cas: "CompareAndSet" };

export const TROUBLES = [...Object.keys(SLOW), ...Object.keys(CARELESS), ...Object.keys(FATAL)];
/** Once each has been sent. Some hold up the writes for a second, and the other faults need writes to strike at. */
const TROUBLE_EVERY_MS = 4000;

/** Callers who read, write and compare-and-set a few registers, and the history of what they saw. */
export class Registers {
  history = [];
  /** How often each was sent. */
  troubles = Object.fromEntries(TROUBLES.map((name) => [name, 0]));
  #survivors = [];
  #lastSeen = new Map();
  #values = 0;

  constructor(callers, random) {
    for (const clientId of Object.keys(PRIORITIES)) {
      for (const intercepted of [true, true, false, false]) {
        const pauseMs = clientId === "urgent" ? 60 : 25;
        callers.add({ Client, clientId, intercepted, random, pauseMs }, (send) => {
          const isSlow = clientId === "idle" && random() < 0.3;
          const trouble = !isSlow ? "" : pick(random, ["await", "await", "await", "await", "long await", "compute"]);
          return this.#act(send, clientId, random, pick(random, ["read", "read", "write", "write", "cas"]), trouble);
        });
      }
    }
    let turn = 0;
    const troublemaker = { Client, clientId: "idle", intercepted: false, random, pauseMs: 300 };
    let dueAt = 0;
    callers.add(troublemaker, async (send) => {
      if (turn >= TROUBLES.length && performance.now() < dueAt) return;
      await this.#act(send, "idle", random, "write", TROUBLES[turn++ % TROUBLES.length]);
      dueAt = performance.now() + TROUBLE_EVERY_MS;
    });
    const reporter = { ...troublemaker, intercepted: true, pauseMs: 10 };
    callers.add(reporter, (send) => this.#act((_, request) => send("Report", request), "idle", random, "read", ""));
  }

  async #act(send, clientId, random, kind, trouble) {
    const key = pick(random, KEYS);
    const change = { value: `v${this.#values++}`, expected: this.#lastSeen.get(key) ?? INITIAL_VALUE };
    const fields = { key, ...{ read: {}, write: { value: change.value }, cas: change }[kind] };
    const padding = Buffer.alloc(trouble === "large request" ? 2 ** 20 : 0);
    if (trouble !== "" && kind !== "read") this.troubles[trouble]++;
    const start = performance.now();
    const { reply, mayHaveRun } = await send(METHODS[kind], { ...fields, trouble, padding });
    // It stays out of the history too.
    if (trouble in FATAL) return reply && this.#survivors.push(`a call was answered despite: ${trouble}`);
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
    const violations = violationsIn(this.history).map((violation) => `not linearizable: ${JSON.stringify(violation)}`);
    return [...violations, ...this.#survivors];
  }
}
