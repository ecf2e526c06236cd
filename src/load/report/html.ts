import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { type Interval, PERCENTILES, type Results } from "../results.js";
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

const REPORT_STYLE = `
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1180px; margin: 0 auto;
  padding: 16px 16px 48px; }
h1 { font-size: 24px; margin: 8px 0 4px; }
h2 { font-size: 16px; margin: 28px 0 8px; }
p { margin: 4px 0; color: #4b5565; overflow-wrap: anywhere; }
.verdict { font-size: 14px; padding: 3px 10px; border-radius: 12px; vertical-align: middle; color: #fff; }
.passed { background: #15803d; }
.failed { background: #b91c1c; }
.note { margin: 8px 0; padding: 6px 12px; border-left: 4px solid #b45309; background: #fffbeb; color: inherit; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 5px 12px; border-bottom: 1px solid #e3e8ef; text-align: left; white-space: nowrap; }
th { font-size: 13px; color: #4b5565; background: #f6f8fa; }
.number { text-align: right; }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(460px, 100%), 1fr)); gap: 0 24px; }
.charts section { min-width: 0; }
.chart { overflow: hidden; }
.u-legend th, .u-legend td { border: 0; background: none; font-size: 13px; }
`;

/** Runs in the browser, after uPlot. */
const REPORT_SCRIPT = `
const { charts, results } = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#64748b", "#dc2626", "#ea580c", "#ca8a04", "#65a30d", "#0284c7", "#0d9488", "#4f46e5", "#c026d3", "#6b21a8"];

function markFaults(plot) {
  const { ctx, bbox } = plot;
  const scale = devicePixelRatio;
  ctx.save();
  ctx.font = 11 * scale + "px system-ui";
  ctx.fillStyle = "#1c2430";
  results.events.forEach(({ atMs, text }, index) => {
    const x = plot.valToPos(atMs / 1000, "x", true);
    const fits = x + ctx.measureText(text).width < bbox.left + bbox.width;
    ctx.globalAlpha = 0.3;
    ctx.fillRect(x, bbox.top, scale, bbox.height);
    ctx.globalAlpha = 1;
    ctx.textAlign = fits ? "left" : "right";
    ctx.fillText(text, x + (fits ? 4 : -4) * scale, bbox.top + (8 + 13 * (index % 4)) * scale);
  });
  ctx.restore();
}

document.querySelectorAll(".chart").forEach((holder, index) => {
  const { x, labels, logarithmic, series } = charts[index];
  const size = () => ({ width: holder.clientWidth, height: 240 });
  const nameOf = (value) => (labels ? labels[value] : Number(value.toFixed(2)) + " s");
  const grid = { stroke: "#eef1f5", width: 1 };
  const plot = new uPlot(
    {
      ...size(),
      scales: {
        x: { time: false },
        y: logarithmic ? { distr: 3 } : { range: (_, min, max) => [0, max * 1.1 || 1] },
      },
      axes: [{ grid, values: (_, ticks) => ticks.map(nameOf), ...(labels && { splits: () => x }) }, { grid, size: 56 }],
      series: [
        { label: labels ? "at" : "time", value: (_, value) => (value == null ? "--" : nameOf(value)) },
        ...series.map(({ label, priority }) => ({ label, stroke: COLOURS[priority], width: 2, spanGaps: true })),
      ],
      hooks: { draw: labels ? [] : [markFaults] },
    },
    [x, ...series.map(({ values }) => values)],
    holder,
  );
  new ResizeObserver(() => plot.setSize(size())).observe(holder);
});
`;
