import { limitOf, measure, warmUp } from "../driver.js";
import { errorsIn, figure, groupsOf, having, medianOf, spreadOf } from "../figures.js";
import { Bare } from "../systems/bare.js";
import { Eropsar } from "../systems/eropsar.js";
import { Etcd } from "../systems/etcd.js";
import { KV, SHOP } from "../systems/services.js";
import { filledKeys } from "../workloads/keys.js";
import { Shoppers } from "../workloads/shop.js";

const MIXES = {
  puts: { callers: () => [1, 64, 256], readShare: 0 },
  // etcd gets a second count, because it is judged by its best.
  reads: { callers: (system) => (system === "etcd" ? [64, 256] : [256]), readShare: 0.9 },
  shop: { callers: () => [64] },
};

/** The puts and the read mix share each start of a system. */
export function keyValue(options, record) {
  const systems = { eropsar: () => new Eropsar(KV, options), etcd: () => new Etcd(), bare: () => new Bare(KV) };
  const sections = ["puts", "reads"].filter((section) => options.only.includes(section));
  return inTurn(systems, filledKeys, sections, options, record);
}

export function shop(options, record) {
  const systems = { eropsar: () => new Eropsar(SHOP, options), bare: () => new Bare(SHOP) };
  return inTurn(systems, Shoppers.arrive, ["shop"], options, record);
}

async function inTurn(systems, prepare, sections, options, record) {
  for (let run = 0; run < options.runs; run++) {
    for (const name of options.systems) {
      await systems[name]?.().use(async (system) => {
        const kinds = system.clientKinds.filter((kind) => name !== "eropsar" || options.clients.includes(kind));
        const workload = await prepare(await system.client(kinds.at(-1)));
        for (const kind of kinds) {
          const client = await system.client(kind);
          for (const section of sections) {
            const send = workload.mix(client, MIXES[section]);
            await warmUp(send, options.warmup);
            for (const callers of options.callers ?? MIXES[section].callers(name)) {
              const figures = await measure(system, send, callers, options.seconds);
              record(section, { system: name, client: kind, callers, ...figures });
            }
            await workload.readBack(client);
          }
        }
      });
    }
  }
}

export function throughputRows(samples) {
  const baseline = samples.some(({ system }) => system === "etcd") ? "etcd" : "bare";
  const groups = groupsOf(samples, "system", "client", "callers").sort(([a], [b]) => a.callers - b.callers);
  return groups.map((group) => {
    const [{ system, client, callers }] = group;
    const typical = Object.fromEntries(Object.keys(group[0]).map((key) => [key, medianOf(group, key)]));
    const against = having(samples, { system: baseline, callers });
    const ratios = ["perSecond", "p50Ms", "p99Ms", "serverMicros"].map((key) => typical[key] / medianOf(against, key));
    return {
      Callers: callers,
      System: system === "eropsar" ? `${system}, ${client}` : system,
      "Calls/s": spreadOf(group, "perSecond"),
      "p50 ms": spreadOf(group, "p50Ms"),
      "p99 ms": figure(typical.p99Ms),
      "Server µs": figure(typical.serverMicros),
      "Driver µs": figure(typical.driverMicros),
      MB: figure(typical.memoryMb),
      [`Rate, p50, p99, CPU × ${baseline}`]: against.length > 0 ? ratios.map((one) => one.toFixed(2)).join(", ") : "",
      Limit: limitOf(typical),
      Errors: errorsIn(group),
    };
  });
}
