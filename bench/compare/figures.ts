/** The middle value, or NaN of none. */
export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export const medianOf = (samples, key) => median(samples.map((sample) => sample[key]));

/** Three significant digits, or a whole number. */
export function figure(value) {
  if (!Number.isFinite(value)) return "";
  return value >= 99.95 ? Math.round(value).toLocaleString("en-US") : value.toPrecision(3);
}

/** The median, with the lowest and the highest. */
export function spreadOf(samples, key) {
  const values = samples.map((sample) => sample[key]);
  const range = values.length > 1 ? ` (${figure(Math.min(...values))} to ${figure(Math.max(...values))})` : "";
  return figure(median(values)) + range;
}

const CLIENTS = { plain: "from Node", h2load: "h2load", interceptor: "interceptor", own: "its own driver" };

export const labelOf = ({ system, client }): string => `${system}, ${CLIENTS[client]}`;

export const errorsIn = (samples) => samples.reduce((sum, { errors }) => sum + errors, 0);

export function having(samples, fields) {
  return samples.filter((sample) => Object.entries(fields).every(([key, value]) => sample[key] === value));
}

/** The samples that agree on these keys, in order of first appearance. */
export function groupsOf(samples, ...keys) {
  const nameOf = (sample) => JSON.stringify(keys.map((key) => sample[key]));
  return [...new Set(samples.map(nameOf))].map((name) => samples.filter((sample) => nameOf(sample) === name));
}

/** Markdown, aligned so that it also reads well in a terminal. Each row maps headings to cells. */
export function table(rows) {
  const headings = Object.keys(rows[0]);
  const widths = headings.map((heading) => Math.max(heading.length, ...rows.map((row) => `${row[heading]}`.length)));
  const line = (cells) => `| ${cells.map((cell, column) => `${cell}`.padEnd(widths[column])).join(" | ")} |`;
  const rule = widths.map((width) => "-".repeat(width));
  return [headings, rule, ...rows.map((row) => headings.map((heading) => row[heading]))].map(line).join("\n");
}
