import { drive } from "../driver.js";
import { figure } from "../figures.js";
import { Eropsar } from "../systems/eropsar.js";
import { KV } from "../systems/services.js";
import { filledKeys, KEY_COUNT } from "../workloads/keys.js";

/** One long run of 256 callers, which gives both the memory figures and the count of coordinator changes. */
export function endurance(options, record) {
  const saturates = options.only.includes("saturation");
  return new Eropsar(KV, options).use(async (system) => {
    const client = await system.client("interceptor");
    const roundsBefore = await system.rounds();
    const keys = await filledKeys(client);
    const startedAt = performance.now();
    const endAt = startedAt + (saturates ? options.minutes * 60_000 : 0);
    let calls = KEY_COUNT;
    const answered = () => {
      if (++calls !== options.calls && calls !== Math.round(options.calls / 10)) return;
      record("memory", { calls, memoryMb: system.memoryMb(), errors: 0 });
    };
    const more = (started) => started + KEY_COUNT < options.calls || performance.now() < endAt;
    const { errors, firstError } = await drive(keys.mix(client), 256, more, answered);
    const seconds = (performance.now() - startedAt) / 1000;
    if (errors > 0) console.error(`eropsar: ${errors} calls failed, the first with: ${firstError}`);
    if (calls > options.calls || errors > 0) record("memory", { calls, memoryMb: system.memoryMb(), errors });
    await keys.readBack(client);
    const changes = [...(await system.rounds())].filter((round) => !roundsBefore.has(round)).length;
    if (saturates) record("saturation", { seconds, perSecond: (calls - KEY_COUNT) / seconds, changes, errors });
  });
}

export function memoryRows(samples) {
  return samples.map(({ calls, memoryMb, errors }) => ({
    "After calls": figure(calls),
    "Largest replica MB": figure(memoryMb),
    Errors: errors,
  }));
}

export function saturationRows(samples) {
  return samples.map(({ seconds, perSecond, changes, errors }) => ({
    Seconds: figure(seconds),
    "Calls/s": figure(perSecond),
    "Coordinator changes": changes,
    Errors: errors,
  }));
}
