import type { Panel } from "./chart.js";
import type { Overload } from "./overload.js";
import type { Peak } from "./peak.js";

export const TRICKLE_WORK_MS = [1, 10, 50];
export const TRICKLE_RATES = [20, 100, 500];

/** By the kind of long work, then by scheduler. */
export type Overloads = Map<string, Map<string, Overload>>;
/** By TRICKLE_WORK_MS, then by TRICKLE_RATES. */
export type Trickles = number[][];
export type Peaks = Map<string, Peak>;

function table(head: readonly string[], rows: readonly (readonly (string | number)[])[]): string {
  const cells = [head, ...rows].map((row) => row.map(String));
  const widths = head.map((_, column) => Math.max(3, ...cells.map((row) => row[column].length)));
  const lines = [cells[0], widths.map((width) => "-".repeat(width)), ...cells.slice(1)];
  return lines.map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`).join("\n");
}

const percent = (share: number): string => `${Math.round(100 * share)}%`;

const atLeast = (ratio: number, goal: number): string => `${ratio.toFixed(2)}${ratio >= goal ? "" : " (MISSED)"}`;
const atMost = (ratio: number, goal: number): string => `${ratio.toFixed(2)}${ratio <= goal ? "" : " (MISSED)"}`;

function overloadTable(overloads: Overloads): string {
  const rows = [...overloads].flatMap(([work, bySchedulers]) =>
    Array.from(bySchedulers, ([scheduler, r]) => [
      work,
      scheduler,
      ...[r.p50Ms, r.p99Ms, r.maxMs].map((ms) => ms.toFixed(1)),
      `${r.shed + r.failed} of ${r.urgentCalls}`,
      r.finishedPerSecond.toFixed(2),
      `${r.resumed}, ${r.repeated}`,
      r.memoryMb.toFixed(0),
    ]),
  );
  const urgent = ["Urgent p50, ms", "p99", "max", "Urgent lost"];
  return table(["Long work", "Scheduler", ...urgent, "Long finished a second", "Resumed, repeated", "MB"], rows);
}

function goalsTable(overloads: Overloads): string {
  const [[, idle], ...loaded] = overloads;
  const rows = loaded.map(([work, bySchedulers]) => {
    const [ours, uninterrupted] = ["eropsar", "no interruption"].map((name) => bySchedulers.get(name) as Overload);
    const rate = ours.finishedPerSecond / uninterrupted.finishedPerSecond;
    return [work, atLeast(rate, 0.8), atMost(ours.p99Ms / (idle.get("eropsar") as Overload).p99Ms, 3)];
  });
  const head = ["Long work", "Its rate against no interruption (goal 0.8)", "Urgent p99 against none (goal 3)"];
  return table(head, rows);
}

function trickleText(trickles: Trickles): string {
  const head = ["Finished a second", ...TRICKLE_RATES.map((rate) => `${rate} urgent calls a second`)];
  return table(
    head,
    trickles.map((rates, index) => [`${TRICKLE_WORK_MS[index]} ms of work`, ...rates.map((rate) => rate.toFixed(1))]),
  );
}

function peakText(peaks: Peaks): string {
  const fifoCents = peaks.get("FIFO")?.revenueCents ?? 0;
  const rows = Array.from(peaks, ([policy, { buyers, orders, revenueCents, browsers, browsersServed }]) => [
    policy,
    `${orders} of ${buyers}`,
    `${browsersServed} of ${browsers}`,
    (revenueCents / 100).toFixed(0),
    `${revenueCents >= fifoCents ? "+" : ""}${percent(revenueCents / fifoCents - 1)}`,
  ]);
  const [ours, uninterrupted] = Array.from(peaks.values(), ({ revenueCents }) => revenueCents);
  const goal = `Revenue against no interruption (goal 1): ${atLeast(ours / uninterrupted, 1)}.`;
  return `${table(["Policy", "Buyers who paid", "Browsers who stayed", "Revenue", "Against FIFO"], rows)}\n\n${goal}`;
}

/** Markdown, and the panels of a chart. */
export interface Report {
  readonly text: string;
  readonly panels: readonly Panel[];
}

/** The first of `overloads` has no long work. */
export function overloadReport(overloads: Overloads): Report {
  const loaded = [...overloads].slice(1);
  const byWork = (title: string, pick: (result: Overload) => number, logarithmic = false): Panel => ({
    title,
    logarithmic,
    categories: [...loaded[0][1].keys()],
    series: loaded.map(([name, bySchedulers]) => ({ name, values: Array.from(bySchedulers.values(), pick) })),
  });
  const panels = [
    byWork("Priority-1 p99 in ms (log scale)", ({ p99Ms }) => p99Ms, true),
    byWork("Priority-9 requests finished a second, of at most 5", ({ finishedPerSecond }) => finishedPerSecond),
  ];
  return { text: `${overloadTable(overloads)}\n\n${goalsTable(overloads)}`, panels };
}

export function trickleReport(trickles: Trickles): Report {
  return { text: trickleText(trickles), panels: [] };
}

export function statementReport(bySchedulers: Map<string, Overload>, ownMs: { bare: number; inGroup: number }): Report {
  const { p99Ms } = bySchedulers.get("eropsar") as Overload;
  const places = { "In the group, with no other call": ownMs.inGroup, "On plain better-sqlite3": ownMs.bare };
  const rows = Object.entries(places).map(([place, ms]) => [place, ms.toFixed(0), atMost(p99Ms / ms, 0.2)]);
  const goal = table(["The statement", "Its own time, ms", "Urgent p99 against that (goal 0.2)"], rows);
  return { text: `${overloadTable(new Map([["one UPDATE", bySchedulers]]))}\n\n${goal}`, panels: [] };
}

export function peakReport(peaks: Peaks): Report {
  const byPolicy = (title: string, pick: (result: Peak) => number): Panel => ({
    title,
    categories: [...peaks.keys()],
    series: [{ values: Array.from(peaks.values(), pick) }],
  });
  const panels = [
    byPolicy("Revenue", ({ revenueCents }) => revenueCents / 100),
    byPolicy("Browsers who stayed, in percent", ({ browsers, browsersServed }) => (100 * browsersServed) / browsers),
  ];
  return { text: peakText(peaks), panels };
}
