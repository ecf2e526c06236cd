import { status } from "@grpc/grpc-js";
import { FATE_TRAILER } from "../../../src/wire/call.js";
import { call } from "../../support/cluster.js";
import { sleep } from "../../support/wait.js";

export const PRIORITIES = { urgent: 1, normal: 5, idle: 9 };
const PLAIN_TIMEOUT_MS = 1000;
const INTERCEPTED_TIMEOUT_MS = 5000;

export const pick = (random, items) => items[Math.floor(random() * items.length)];

/** Runs the callers, and counts what became of their calls. */
export class Callers {
  counts = { answered: 0, writes: 0, notRun: 0, unknown: 0, rollbacks: 0, resumed: 0, repeated: 0 };
  failures = {};
  #loops = [];
  #stopping = false;
  #requests = 0;

  constructor(cluster) {
    this.cluster = cluster;
  }

  /**
   * Calls `act(send)` until stopped. `send` resolves to `{ reply }`, or to `{ mayHaveRun }` after a failure.
   * A plain caller picks any replica, cut off or not, and half the time tries again with the same request id.
   */
  add({ Client, clientId, intercepted, random, pauseMs }, act) {
    const { cluster } = this;
    const clients = intercepted
      ? [cluster.client({ Client, addresses: cluster.config.replicas.map(({ address }) => address) })]
      : cluster.ids.map((id) => cluster.plainClient(id, Client));
    const send = async (method, request) => {
      const options = intercepted
        ? { timeoutMs: INTERCEPTED_TIMEOUT_MS }
        : { timeoutMs: PLAIN_TIMEOUT_MS, requestId: `request-${this.#requests++}` };
      Object.assign(options, { clientId, headers: { "eropsar-timing": "1" } });
      let mayHaveRun = false;
      do {
        try {
          const reply = await call(pick(random, clients), method, request, options);
          this.#answered(reply, Client.service[method]);
          return { reply };
        } catch (error) {
          if (error.code === undefined) throw error;
          this.failures[status[error.code]] = (this.failures[status[error.code]] ?? 0) + 1;
          mayHaveRun ||= error.metadata.get(FATE_TRAILER)[0] !== "not-run";
        }
      } while (!intercepted && random() < 0.5);
      this.counts[mayHaveRun ? "unknown" : "notRun"]++;
      return { mayHaveRun };
    };
    const loop = async () => {
      while (!this.#stopping) {
        await act(send);
        await sleep(pauseMs * (0.5 + random()));
      }
    };
    this.#loops.push(loop());
  }

  async stop() {
    this.#stopping = true;
    await Promise.all(this.#loops);
  }

  #answered({ trailers }, { options }) {
    this.counts.answered++;
    if (options.idempotency_level !== "NO_SIDE_EFFECTS") this.counts.writes++;
    for (const [, name, count] of String(trailers["eropsar-timing"]).matchAll(/(rollbacks|resumed|repeated)=(\d+)/g)) {
      this.counts[name] += Number(count);
    }
  }
}
