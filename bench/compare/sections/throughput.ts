import { limitOf, measure, warmUp } from "../driver.js";
import { errorsIn, figure, groupsOf, having, labelOf, medianOf, spreadOf } from "../figures.js";
import { measureNatively } from "../h2load.js";
import { Bare } from "../systems/bare.js";
import { Dqlite } from "../systems/dqlite.js";
import { Eropsar } from "../systems/eropsar.js";
import { Etcd } from "../systems/etcd.js";
import { KV, SHOP } from "../systems/services.js";
import { filledKeys } from "../workloads/keys.js";
import { Shoppers } from "../workloads/shop.js";

const MIXES = {
  puts: { callers: [1, 64, 256], readShare: 0 },
  reads: { callers: [256], readShare: 0.9 },
  shop: { callers: [64] },
};

/** The puts and the read mix share each start of a system. */
export async function keyValue(options, record) {
  const systems = { eropsar: () => new Eropsar(KV, options), etcd: () => new Etcd(), bare: () => new Bare(KV) };
  const sections = ["puts", "reads"].filter((section) => options.only.includes(section));
  for (let run = 0; run < options.runs; run++) {
    await inTurn(systems, filledKeys, sections, options, record);
    if (!sections.includes("puts") || !options.systems.includes("dqlite")) continue;
    const figures = await new Dqlite(options.seconds).use((dqlite) => dqlite.figures());
    record("puts", { system: "dqlite", client: "own", callers: 1, ...figures });
  }
}

export async function shop(options, record) {
  const systems = { eropsar: () => new Eropsar(SHOP, options), bare: () => new Bare(SHOP) };
  for (let run = 0; run < options.runs; run++) await inTurn(systems, Shoppers.arrive, ["shop"], options, record);
}

async function inTurn(systems, prepare, sections, options, record) {
  for (const name of options.systems) {
    await systems[name]?.().use(async (system) => {
      const kinds = system.clientKinds
        .filter((kind) => name !== "eropsar" || options.clients.includes(kind))
        // h2load sends one body, and shoppers need many.
        .map((kind) => (kind === "h2load" && system.service === SHOP ? "plain" : kind));
      const workload = await prepare(await system.client(kinds.at(-1)));
      for (const kind of kinds) {
        const client = await system.client(kind);
        for (const section of sections) {
          const mix = MIXES[section];
          const send = workload.mix(client, mix);
          const natively = (callers, seconds) => measureNatively(system, callers, seconds, mix.readShare);
          const warmUpSeconds = options.warmup * system.warmUpShare;
          if (warmUpSeconds > 0) await (kind === "h2load" ? natively(64, warmUpSeconds) : warmUp(send, warmUpSeconds));
          for (const callers of options.callers ?? mix.callers) {
            const { seconds } = options;
            const figures = await (kind === "h2load"
              ? natively(callers, seconds)
              : measure(system, send, callers, seconds));
            record(section, { system: name, client: kind, callers, ...figures });
          }
          await workload.readBack(client);
        }
      }
    });
  }
}

export function throughputRows(samples) {
  const baseline = samples.some(({ system }) => system === "etcd")
    ? { system: "etcd", client: "h2load" }
    : { system: "bare" };
  const groups = groupsOf(samples, "system", "client", "callers").sort(([a], [b]) => a.callers - b.callers);
  return groups.map((group) => {
    const [{ callers }] = group;
    const typical = Object.fromEntries(Object.keys(group[0]).map((key) => [key, medianOf(group, key)]));
    const against = having(samples, { ...baseline, callers });
    const ratios = ["perSecond", "p50Ms"].map((key) => typical[key] / medianOf(against, key));
    return {
      Callers: callers,
      System: labelOf(group[0]),
      "Calls/s": spreadOf(group, "perSecond"),
      "p50 ms": spreadOf(group, "p50Ms"),
      "p99 ms": figure(typical.p99Ms),
      "Server µs": figure(typical.serverMicros),
      "Driver µs": figure(typical.driverMicros),
      MB: figure(typical.memoryMb),
      [`Rate, p50 × ${baseline.system}`]: against.length > 0 ? ratios.map((one) => one.toFixed(2)).join(", ") : "",
      Limit: typical.machineShare ? limitOf(typical) : "",
      Errors: errorsIn(group),
    };
  });
}
