import { parseDuration } from "./duration.js";
import type { Figures, Percentiles, Results, Verdict } from "./results.js";

export interface Threshold {
  readonly text: string;
  readonly metric: string;
  readonly operator: string;
  readonly limit: number;
  readonly unit: "ms" | "%" | "/s" | "";
  readonly scope: { readonly kind: string; readonly name: string } | undefined;
}

export const THRESHOLD_FIX =
  'write a threshold such as "p99 < 100ms for priority 1", "errors <= 0.1%", "sheds = 0 for client buyer" or ' +
  '"rate > 500 for method Checkout"; the measures are p50, p90, p95, p99, p999, mean, max, rate, ok, errors, sheds ' +
  "and rollbacks";

const THRESHOLD = /^(\w+) ?(<=|>=|<|>|=) ?(.+?)(?: for (priority(?= [1-9]$)|client|method) (.+))?$/;
const LATENCIES = ["p50", "p90", "p95", "p99", "p999", "mean", "max"];
const COUNTS = ["ok", "errors", "sheds", "rollbacks"];

export function parseThreshold(typed: string): Threshold | undefined {
  const text = typed.trim().replace(/\s+/g, " ");
  const [, metric = "", operator = "", value = "", kind, name = ""] = THRESHOLD.exec(text) ?? [];
  const common = { text, metric, operator, scope: kind === undefined ? undefined : { kind, name } };
  if (LATENCIES.includes(metric)) {
    const limit = parseDuration(value);
    return limit === undefined ? undefined : { ...common, limit, unit: "ms" };
  }
  const [, amount, unit = ""] = /^(\d+(?:\.\d+)?) ?(%|\/s)?$/.exec(value) ?? [];
  if (amount === undefined) return undefined;
  if (metric === "rate" && unit !== "%") return { ...common, limit: Number(amount), unit: "/s" };
  if (COUNTS.includes(metric) && unit !== "/s") return { ...common, limit: Number(amount), unit: unit ? "%" : "" };
  return undefined;
}

type Measured = Pick<Results, "total" | "priorities" | "clients" | "methods">;

export function judge(threshold: Threshold, measured: Measured): Verdict {
  const { text, operator, limit, unit } = threshold;
  const figures = figuresFor(threshold, measured);
  const actual = figures === undefined || figures.calls === 0 ? null : measure(threshold, figures);
  const relation = actual === limit ? "=" : Number(actual) < limit ? "<" : ">";
  return { threshold: text, actual, unit, passed: actual !== null && operator.includes(relation) };
}

function figuresFor({ scope }: Threshold, measured: Measured): Figures | undefined {
  if (scope === undefined) return measured.total;
  if (scope.kind === "priority") return measured.priorities.find(({ priority }) => priority === Number(scope.name));
  if (scope.kind === "client") return measured.clients.find(({ client }) => client === scope.name);
  return measured.methods.find(({ method }) => method === scope.name);
}

function measure({ metric, unit }: Threshold, figures: Figures): number | null {
  if (unit === "ms") return figures.latencyMs?.[metric as keyof Percentiles] ?? null;
  if (unit === "/s") return figures.okPerSecond;
  const count = figures[metric as "ok" | "errors" | "sheds" | "rollbacks"];
  return unit === "%" ? (100 * count) / figures.calls : count;
}
