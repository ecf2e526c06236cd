export const REPORT_STYLE = `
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
export const REPORT_SCRIPT = `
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
