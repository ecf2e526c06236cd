import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { type Interval, PERCENTILES, type Results } from "../results.js";
import { REPORT_SCRIPT, REPORT_STYLE } from "./page.js";
import { headlineOf, priorityName, type Table, tablesOf, warningsOf } from "./tables.js";

/** What the page's script draws. Without `labels`, x is in seconds. */
interface Chart {
  readonly title: string;
  readonly x: readonly number[];
  readonly labels?: readonly string[];
  readonly logarithmic: boolean;
  readonly series: readonly { label: string; priority: number; values: readonly (number | null)[] }[];
}

/** One file that needs no network. Its policy lets only our own script run, whatever a client id contains. */
export function htmlReport(results: Results): string {
  const library = (file: string): string =>
    readFileSync(createRequire(import.meta.url).resolve(`uplot/dist/${file}`), "utf8");
  const script = `${library("uPlot.iife.min.js")}\n${REPORT_SCRIPT}`;
  const scriptHash = createHash("sha256").update(script).digest("base64");
  const charts = chartsOf(results);
  const data = JSON.stringify({ charts, results }).replaceAll("<", "\\u003c");
  const missed = results.thresholds.filter(({ passed }) => !passed).map(({ threshold }) => `missed: ${threshold}`);
  const notes = [...results.failures, ...missed, ...warningsOf(results)];
  const [summary, ...details] = tablesOf(results).map(tableHtml);
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-${scriptHash}'">
<title>eropsar load report</title>
<style>${library("uPlot.min.css")}${REPORT_STYLE}</style>
</head>
<body>
<h1>Load report <span class="verdict ${results.passed ? 'passed">passed' : 'failed">failed'}</span></h1>
<p>${escaped(headlineOf(results))}, started ${escaped(results.startedAt)}</p>
${notes.map((note) => `<p class="note">${escaped(note)}</p>`).join("\n")}
${summary}
<div class="charts">
${charts.map(({ title }) => `<section><h2>${escaped(title)}</h2><div class="chart"></div></section>`).join("\n")}
</div>
${details.join("\n")}
<script type="application/json" id="data">${data}</script>
<script>${script}</script>
</body>
</html>
`;
}

function chartsOf({ priorities, timeline }: Results): Chart[] {
  const labelled = (priority: number): { label: string; priority: number } => ({
    label: `priority ${priorityName(priority)}`,
    priority,
  });
  const seen = [...new Set(timeline.flatMap((interval) => interval.priorities.map(({ priority }) => priority)))].sort();
  const overTime = (title: string, key: Exclude<keyof Interval["priorities"][number], "priority">): Chart => ({
    title,
    x: timeline.map(({ endMs }) => endMs / 1000),
    logarithmic: key === "p99Ms",
    series: seen.map((priority) => ({
      ...labelled(priority),
      values: timeline.map(
        (interval) =>
          interval.priorities.find((row) => row.priority === priority)?.[key] ?? (key === "p99Ms" ? null : 0),
      ),
    })),
  });
  const points = [...(Object.keys(PERCENTILES) as (keyof typeof PERCENTILES)[]), "max" as const];
  return [
    overTime("Successful calls a second", "okPerSecond"),
    overTime("p99 latency, in ms", "p99Ms"),
    overTime("Errors and sheds a second", "failedPerSecond"),
    {
      title: "Latency by percentile, in ms",
      x: points.map((_, index) => index),
      labels: points.map((point) => point.replace("999", "99.9")),
      logarithmic: true,
      series: priorities.map(({ priority, latencyMs }) => ({
        ...labelled(priority),
        values: points.map((point) => latencyMs?.[point] ?? null),
      })),
    },
  ];
}

function tableHtml({ title, rows: [header = [], ...body] }: Table): string {
  const numeric = header.map((_, at) => at > 0 && body.every((row) => /^[\d.-]+$/.test(row[at] ?? "")));
  const rowHtml = (tag: string, row: readonly string[]): string =>
    `<tr>${row.map((cell, at) => `<${tag}${numeric[at] ? ' class="number"' : ""}>${escaped(cell)}</${tag}>`).join("")}</tr>`;
  return `<section><h2>${escaped(title)}</h2><div class="scroll" tabindex="0"><table>
<thead>${rowHtml("th", header)}</thead>
<tbody>${body.map((row) => rowHtml("td", row)).join("\n")}</tbody>
</table></div></section>`;
}

function escaped(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
