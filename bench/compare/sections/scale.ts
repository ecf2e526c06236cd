import { Metadata } from "@grpc/grpc-js";
import { measure, warmUp } from "../driver.js";
import { errorsIn, figure, groupsOf, medianOf, spreadOf } from "../figures.js";
import { Eropsar } from "../systems/eropsar.js";
import { KV } from "../systems/services.js";
import { filledKeys, KEY_COUNT } from "../workloads/keys.js";

/** The time for each call, which is the inverse of the throughput, before and after one thing grows tenfold. */
export function scale(options, record) {
  return new Eropsar(KV, options).use(async (system) => {
    const client = await system.client("interceptor");
    const keys = await filledKeys(client);
    await warmUp(keys.mix(client), options.warmup);
    const take = async (what, size, callers, metadata = undefined) => {
      const figures = await measure(system, keys.mix(client, { metadata }), callers, options.seconds);
      record("scale", { what, size, micros: 1e6 / figures.perSecond, ...figures });
    };
    for (let run = 0; run < options.runs; run++) {
      for (const size of [100, 1000]) await take("queue", size, size);
      for (const size of [1000, 10_000]) await take("clients", size, 256, await listClients(system, size));
    }
    for (const size of [KEY_COUNT, 10 * KEY_COUNT]) {
      await keys.growTo(size, client);
      for (let run = 0; run < options.runs; run++) await take("rows", size, 256);
    }
    await keys.readBack(client);
  });
}

/** Fills the priority table with this many clients, and returns the metadata of each in turn. */
async function listClients({ admin }, count) {
  const set = Array.from({ length: count }, (_, index) => ({ client: `client-${index}`, priority: 4 }));
  const [coordinator] = await admin.ready();
  await admin.call(coordinator, "ChangePriorities", { set, unset: [], replace: true });
  let next = 0;
  return () => {
    const metadata = new Metadata();
    metadata.set("eropsar-client-id", set[next++ % count].client);
    return metadata;
  };
}

export function growthsOf(samples) {
  return groupsOf(samples, "what").map((group) => {
    const [small, large] = groupsOf(group, "size");
    return { small, large, ratio: medianOf(large, "micros") / medianOf(small, "micros") };
  });
}

export function scaleRows(samples) {
  return growthsOf(samples).map(({ small, large, ratio }) => ({
    Growth: `${small[0].what}, ${figure(small[0].size)} to ${figure(large[0].size)}`,
    "µs a call before": spreadOf(small, "micros"),
    "µs a call after": spreadOf(large, "micros"),
    Ratio: figure(ratio),
    Errors: errorsIn([...small, ...large]),
  }));
}
