import { readFileSync } from "node:fs";
import { basename } from "node:path";
import { UserError } from "../../src/base/errors.js";
import { seeded } from "../../test/detection/seeded.js";

/** The heartbeats that arrived from a sender that never crashed, in order of arrival. */
export interface Trace {
  readonly name: string;
  readonly beats: readonly { readonly sequence: number; readonly sentAt: number; readonly arrivedAt: number }[];
}

export const PERIOD_MS = 50;
export const TRACE_HEADER = `eropsar heartbeat trace 1, period ${PERIOD_MS} ms: sequence, sent, arrived`;
const SEEDED_BEATS = 12_000;

export function readTrace(file: string): Trace {
  const [header, ...lines] = readFileSync(file, "utf8").trim().split(/\r?\n/);
  if (header !== TRACE_HEADER || lines.length === 0) throw new UserError(`${file} is not a trace made by record.ts`);
  const beats = lines.map((line, index) => {
    const [sequence, sentAt, arrivedAt] = line.split(",").map(Number);
    if (Number.isNaN(sequence + sentAt + arrivedAt))
      throw new UserError(`${file}:${index + 2}: expected three numbers`);
    return { sequence, sentAt, arrivedAt };
  });
  return { name: `${basename(file, ".txt")} (recorded)`, beats };
}

/** `fate` gives a heartbeat's delay, or nothing if it is lost. One that is overtaken counts as lost. */
function generate(name: string, fate: (sentAt: number) => number | undefined): Trace {
  const beats: Trace["beats"][number][] = [];
  for (let sequence = 0; sequence < SEEDED_BEATS; sequence++) {
    const sentAt = sequence * PERIOD_MS;
    const delayMs = fate(sentAt);
    if (delayMs === undefined) continue;
    while ((beats.at(-1)?.arrivedAt ?? 0) > sentAt + delayMs) beats.pop();
    beats.push({ sequence, sentAt, arrivedAt: sentAt + delayMs });
  }
  return { name: `${name} (seeded)`, beats };
}

export function seededTraces(seed: number): Trace[] {
  const random = seeded(seed);
  const exponential = (meanMs: number): number => -meanMs * Math.log(1 - random());
  let pausedUntil = 0;
  return [
    // The loss and variance that Reis measured on a loaded cluster.
    generate("lossy LAN", () => (random() < 0.01759 ? undefined : exponential(Math.sqrt(25.3356)))),
    generate("congested WAN", (sentAt) => {
      const congestion = Math.max(0, Math.sin(sentAt / 10_000)) ** 4;
      return random() < 0.05 * congestion ? undefined : 20 + 100 * congestion + exponential(2 + 30 * congestion);
    }),
    generate("pausing sender", (sentAt) => {
      if (sentAt < pausedUntil) return undefined;
      if (random() < 0.01) pausedUntil = sentAt + exponential(60);
      return Math.max(0, pausedUntil - sentAt) + exponential(0.5);
    }),
  ];
}
