import { call } from "../../../test/support/cluster.js";
import { sleep } from "../../../test/support/wait.js";
import { drive, type Figures, latenciesOf } from "../driver.js";
import { errorsIn, figure, groupsOf, having, labelOf, medianOf, spreadOf } from "../figures.js";
import { measureNatively } from "../h2load.js";
import { Eropsar } from "../systems/eropsar.js";
import { Etcd } from "../systems/etcd.js";
import { KV } from "../systems/services.js";
import type { System } from "../systems/system.js";
import { KEY_COUNT, Keys, keyOf, stamped } from "../workloads/keys.js";

const FIRST = { callers: 256, seconds: 5 };
const QUIET = { perSecond: 20, settleSeconds: 5, seconds: 10 };

type Measure = (system: System, client: string) => Promise<Figures>;

/** Each figure comes from a group that has just started, and has served nothing else. */
function onFreshGroups(
  section: string,
  cases: readonly (readonly [system: string, client: string])[],
  measure: Measure,
) {
  return async (options, record): Promise<void> => {
    for (let run = 0; run < options.runs; run++) {
      for (const [system, client] of cases.filter(([name]) => options.systems.includes(name))) {
        const started = system === "etcd" ? new Etcd() : new Eropsar(KV, options);
        record(section, { system, client, ...(await started.use(() => measure(started, client))) });
      }
    }
  };
}

async function firstSeconds(system: System, kind: string): Promise<Figures> {
  if (kind === "h2load") return measureNatively(system, FIRST.callers, FIRST.seconds);
  const client = await system.client(kind);
  const keys = new Keys();
  keys.stamps.length = KEY_COUNT;
  const micros: number[] = [];
  const endAt = performance.now() + FIRST.seconds * 1000;
  let inTime = 0;
  const answered = (startedAt: number, now: number): void => {
    micros.push((now - startedAt) * 1000);
    if (now < endAt) inTime++;
  };
  const { errors } = await drive(keys.mix(client), FIRST.callers, () => performance.now() < endAt, answered);
  return { perSecond: inTime / FIRST.seconds, ...latenciesOf(micros), errors };
}

async function quietCalls(system: System, kind: string): Promise<Figures> {
  const client = await system.client(kind);
  const calls: Promise<number>[] = [];
  for (let index = 0; index < (QUIET.settleSeconds + QUIET.seconds) * QUIET.perSecond; index++) {
    const startedAt = performance.now();
    const put = call(client, "Put", { key: keyOf(index), value: stamped(index) });
    calls.push(put.then(() => (performance.now() - startedAt) * 1000));
    await sleep(1000 / QUIET.perSecond);
  }
  const micros = (await Promise.all(calls)).slice(QUIET.settleSeconds * QUIET.perSecond);
  return { perSecond: QUIET.perSecond, ...latenciesOf(micros), errors: 0 };
}

const INTERCEPTOR = ["eropsar", "interceptor"] as const;
export const start = onFreshGroups("start", [INTERCEPTOR, ["eropsar", "h2load"], ["etcd", "h2load"]], firstSeconds);
export const quiet = onFreshGroups("quiet", [INTERCEPTOR, ["eropsar", "plain"], ["etcd", "plain"]], quietCalls);

export function freshRows(samples: Figures[]): Record<string, string | number>[] {
  const etcd = having(samples, { system: "etcd" });
  return groupsOf(samples, "system", "client").map((group) => ({
    System: labelOf(group[0]),
    "Calls/s": spreadOf(group, "perSecond"),
    "p50 ms": spreadOf(group, "p50Ms"),
    "p99 ms": figure(medianOf(group, "p99Ms")),
    "Rate, p50 × etcd": ["perSecond", "p50Ms"]
      .map((key) => figure(medianOf(group, key) / medianOf(etcd, key)))
      .join(", "),
    Errors: errorsIn(group),
  }));
}
