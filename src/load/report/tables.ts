import { type Figures, OVERTAKINGS, type Results, STAGES } from "../results.js";

/** What the terminal and the HTML report both show. The first row is the header. */
export interface Table {
  readonly title: string;
  readonly rows: readonly (readonly string[])[];
}

const SEND_DELAY_WARNING_MS = 20;

export function priorityName(priority: number): string {
  return priority === 0 ? "unknown" : String(priority);
}

export function amount(value: number | null | undefined): string {
  if (value === null || value === undefined) return "-";
  return Number.isInteger(value) ? String(value) : value.toFixed(value >= 100 ? 0 : value >= 10 ? 1 : 2);
}

export function headlineOf({ total, measuredMs, target }: Results): string {
  return `${total.calls} calls in ${(measuredMs / 1000).toFixed(1)} s to ${target}`;
}

export function warningsOf({ sendDelayMs }: Results): string[] {
  if (sendDelayMs === null || sendDelayMs.p99 < SEND_DELAY_WARNING_MS) return [];
  const late = `1% of the calls left ${amount(sendDelayMs.p99)} ms late or more, which counts in their latency`;
  return [`${late}: the load generator was short of CPU, or held back by its concurrency`];
}

export function tablesOf(results: Results): Table[] {
  const priorities = results.priorities.map((figures) => [priorityName(figures.priority), figures] as const);
  const staged = priorities.filter(([, { stagesMs }]) => Object.keys(stagesMs).length > 0);
  const tables: Table[] = [
    figuresTable("priority", [...priorities, ["all", results.total]]),
    {
      title: "Mean time in each stage, in ms",
      rows: [
        ["priority", ...STAGES],
        ...staged.map(([name, { stagesMs }]) => [name, ...STAGES.map((stage) => amount(stagesMs[stage]))]),
      ],
    },
    figuresTable(
      "client",
      results.clients.map((figures) => [figures.client, figures]),
    ),
    figuresTable(
      "method",
      results.methods.map((figures) => [figures.method, figures]),
    ),
    {
      title: "Errors and sheds",
      rows: [
        ["method", "status", "calls", "example"],
        ...results.errors.map(({ method, status, count, example }) => [method, status, String(count), example]),
      ],
    },
    {
      title: "Faults",
      rows: [["at", "event"], ...results.events.map(({ atMs, text }) => [`${(atMs / 1000).toFixed(1)} s`, text])],
    },
    {
      title: "Thresholds",
      rows: [
        ["threshold", "actual", "result"],
        ...results.thresholds.map(({ threshold, actual, unit, passed }) => [
          threshold,
          actual === null ? "nothing to measure" : `${amount(actual)}${unit}`,
          passed ? "met" : "MISSED",
        ]),
      ],
    },
  ];
  return tables.filter(({ rows }) => rows.length > 1);
}

function figuresTable(key: string, groups: readonly (readonly [string, Figures])[]): Table {
  const rows = groups.map(([name, figures]) => {
    const { calls, okPerSecond, errors, sheds, latencyMs: ms } = figures;
    const counts = [calls, okPerSecond, errors, sheds, ...OVERTAKINGS.map((count) => figures[count])];
    return [name, ...[...counts, ms?.p50, ms?.p90, ms?.p99, ms?.p999, ms?.max].map(amount)];
  });
  const header = [key, "calls", "ok/s", "errors", "sheds", ...OVERTAKINGS, "p50", "p90", "p99", "p99.9", "max"];
  return { title: `By ${key}, with latency in ms`, rows: [header, ...rows] };
}
