import { until } from "../../support/wait.js";
import { CLIENTS } from "../../transport/private-network.js";
import { pick } from "./callers.js";

/** Each strikes `victim`. `others` are the rest of the replicas, in a seeded order. */
export const FAULTS = {
  kill: ({ kill }, victim) => kill(victim),
  "kill all": ({ kill }, victim, others) => Promise.all([victim, ...others].map((id) => kill(id))),
  terminate: ({ kill }, victim) => kill(victim, "SIGTERM"),
  pause: ({ pause }, victim) => pause(victim),
  "pause one and kill another": ({ pause, kill }, victim, [other]) => Promise.all([pause(victim), kill(other)]),
  "cut off from peers": ({ network }, victim, others) => network.separate(victim, others),
  "cut off from everyone": ({ network }, victim, others) => network.separate(victim, [...others, CLIENTS]),
  "partial partition": ({ network }, victim, [other]) => network.separate(victim, [other]),
  "one-way, cannot send": ({ network }, victim, others) => others.map((other) => network.cut(victim, other)),
  "one-way, cannot hear": ({ network }, victim, others) => others.map((other) => network.cut(other, victim)),
};

/** Longer than the peers' keepalive, so that their connections break and are made again. */
const LONG_HOLD_MS = 7000;

export function shuffled(random, items) {
  const rest = [...items];
  return items.map(() => rest.splice(Math.floor(random() * rest.length), 1)[0]);
}

/** An endless schedule that deals every kind before it repeats one. `long` allows the faults that take much time. */
export function* schedule(random, long) {
  for (let deal = 0; ; deal++) {
    for (const kind of shuffled(random, Object.keys(FAULTS))) {
      yield {
        kind,
        role: pick(random, ["coordinator", "coordinator", "follower"]),
        holdMs: long && random() < 0.04 ? LONG_HOLD_MS : Math.round(200 + random() * (long ? 2300 : 800)),
        // With no rest, the next fault strikes a group that is still recovering.
        restMs: random() < 0.2 ? 0 : Math.round(200 + random() * (long ? 1000 : 300)),
      };
    }
    if (long && deal === 1) yield { kind: "pause", role: "follower", holdMs: 60_000, restMs: 1000, mustServe: true };
  }
}

/** Applies faults to a cluster in a private network, and undoes them. */
export function saboteur(network) {
  const { cluster } = network;
  const [killed, paused] = [new Set(), new Set()];
  return {
    network,
    kill(id, signal = "SIGKILL") {
      killed.add(id);
      cluster.signal(id, signal);
      return until(`${id} has ended after ${signal}`, () => !cluster.running(id));
    },
    pause(id) {
      paused.add(id);
      cluster.signal(id, "SIGSTOP");
    },
    mend() {
      network.heal();
      for (const id of paused) cluster.signal(id, "SIGCONT");
      for (const id of killed) network.start(id);
      paused.clear();
      killed.clear();
    },
  };
}
