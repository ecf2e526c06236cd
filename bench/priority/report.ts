import type { Panel } from "./chart.js";
import type { Overload } from "./overload.js";
import type { Peak } from "./peak.js";

export const HANDLERS = ["async", "busy loop"] as const;
export const TRICKLE_WORK_MS = [1, 10, 50];
export const TRICKLE_RATES = [20, 100, 500];

/** By scheduler, one for each of HANDLERS. */
export type Overloads = Map<string, Overload[]>;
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

function overloadText(overloads: Overloads): string {
  const rows = HANDLERS.flatMap((handler, index) =>
    Array.from(overloads, ([scheduler, { [index]: r }]) => [
      handler,
      scheduler,
      r.p50Ms.toFixed(1),
      r.p99Ms.toFixed(1),
      `${r.shed} of ${r.urgentCalls}${r.failed > 0 ? `, ${r.failed} failed` : ""}`,
      r.finishedPerSecond.toFixed(2),
      percent(r.wasted),
    ]),
  );
  const goals = HANDLERS.map((handler, index) => {
    const [ours, fifo, uninterrupted] = ["eropsar", "FIFO", "no interruption"].map(
      (name) => overloads.get(name)?.[index] as Overload,
    );
    const against = (other: Overload, goal: number): string =>
      `${(other.p99Ms / ours.p99Ms).toFixed(1)} times (${other.p99Ms / ours.p99Ms >= goal ? "met" : "MISSED"})`;
    const lost = ours.shed + ours.failed;
    return [handler, against(fifo, 20), against(uninterrupted, 5), `${lost} (${lost === 0 ? "met" : "MISSED"})`];
  });
  return [
    table(
      [
        "Handler",
        "Scheduler",
        "Urgent p50, ms",
        "Urgent p99, ms",
        "Urgent shed",
        "Long finished a second",
        "Time wasted",
      ],
      rows,
    ),
    table(
      ["Handler", "p99 below FIFO (goal 20)", "p99 below no interruption (goal 5)", "Urgent calls lost (goal 0)"],
      goals,
    ),
  ].join("\n\n");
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
  return table(["Policy", "Buyers who paid", "Browsers who stayed", "Revenue", "Against FIFO"], rows);
}

/** Markdown by the name of its place in the docs, and the panels of a chart. */
export interface Report {
  readonly sections: Readonly<Record<string, string>>;
  readonly panels: readonly Panel[];
}

export function overloadReport(overloads: Overloads, trickles: Trickles): Report {
  const byHandler = (title: string, pick: (result: Overload) => number, logarithmic = false): Panel => ({
    title,
    logarithmic,
    categories: [...overloads.keys()],
    series: HANDLERS.map((name, index) => ({ name, values: Array.from(overloads.values(), (r) => pick(r[index])) })),
  });
  const panels = [
    byHandler("Priority-1 p99 in ms (log scale)", ({ p99Ms }) => p99Ms, true),
    byHandler("Priority-1 p50 in ms (log scale)", ({ p50Ms }) => p50Ms, true),
    byHandler("Priority-9 requests finished a second, of at most 5", ({ finishedPerSecond }) => finishedPerSecond),
    byHandler("Executor time spent on undone work, in percent", ({ wasted }) => 100 * wasted),
  ];
  return { sections: { overload: overloadText(overloads), trickle: trickleText(trickles) }, panels };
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
  return { sections: { peak: peakText(peaks) }, panels };
}
