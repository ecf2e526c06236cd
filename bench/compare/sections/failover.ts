import { sleep } from "../../../test/support/wait.js";
import { drive, repeat } from "../driver.js";
import { errorsIn, figure, groupsOf, having, medianOf, spreadOf } from "../figures.js";
import { Eropsar } from "../systems/eropsar.js";
import { Etcd } from "../systems/etcd.js";
import { KV } from "../systems/services.js";
import { expectStamp, keyOf, stamped } from "../workloads/keys.js";

const CALLERS = 4;
const BEFORE_MS = 1000;
const AFTER_MS = 700;

export async function failover(options, record) {
  const systems = {
    eropsar: [() => new Eropsar(KV, options)],
    etcd: [() => new Etcd(), () => new Etcd({ tuned: true })],
  };
  for (let run = 0; run < options.runs; run++) {
    for (const create of options.systems.flatMap((name) => systems[name] ?? [])) {
      await create().use(async (system) => {
        for (const [trial, signal] of ["SIGSTOP", "SIGKILL"].entries()) {
          record("failover", { system: system.name, signal, ...(await loseLeader(system, signal, trial * 1e6)) });
        }
      });
    }
  }
}

/** The longest time with no reply, from the signal until calls made after it have been answered for a while. */
async function loseLeader(system, signal, firstKey) {
  const client = await system.failoverClient();
  const acknowledged = [];
  let next = firstKey;
  const put = (_caller, _callers, done) => {
    const index = next++;
    client.Put({ key: keyOf(index), value: stamped(index) }, (error) => {
      if (!error) acknowledged.push(index);
      done(error);
    });
  };
  let [signalledAt, lastAt, endAt, gapMs] = [Infinity, 0, Infinity, 0];
  const answered = (startedAt, now) => {
    if (now > signalledAt) gapMs = Math.max(gapMs, now - lastAt);
    if (startedAt > signalledAt) endAt = Math.min(endAt, now + AFTER_MS);
    lastAt = now;
  };
  const more = () => performance.now() < Math.min(endAt, signalledAt + 30_000);
  const load = drive(put, CALLERS, more, answered);
  await sleep(BEFORE_MS);
  const { child } = await system.leader();
  child.kill(signal);
  signalledAt = performance.now();
  const { errors } = await load;
  if (endAt === Infinity) throw new Error(`${system.name} never answered again after ${signal}`);
  const check = (_caller, _callers, done) => {
    const index = acknowledged.pop();
    expectStamp(client, index, index, done);
  };
  await repeat("reading back", check, 16, acknowledged.length);
  child.kill("SIGCONT");
  return { gapMs, errors };
}

export function gapRatio(samples, system, signal) {
  const gapOf = (name) => medianOf(having(samples, { system: name, signal }), "gapMs");
  return gapOf(system) / gapOf("etcd");
}

export function failoverRows(samples) {
  return groupsOf(samples, "signal", "system")
    .sort(([a], [b]) => a.signal.localeCompare(b.signal))
    .map((group) => ({
      Signal: group[0].signal,
      System: group[0].system,
      "Longest gap ms": spreadOf(group, "gapMs"),
      "× etcd": figure(gapRatio(samples, group[0].system, group[0].signal)),
      Errors: errorsIn(group),
    }));
}
