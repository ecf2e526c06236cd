import type { Quality } from "../../src/detection/quality.js";

export interface Panel {
  readonly title: string;
  /** For each detector, its quality at rising timeouts. */
  readonly curves: ReadonlyMap<string, readonly Quality[]>;
}

const FAMILIES = [
  { suffix: "+fixed", label: "7 predictors + fixed", colour: "#56b4e9", width: 1 },
  { suffix: "+error", label: "7 predictors + error", colour: "#e69f00", width: 1 },
  { suffix: "+confidence", label: "7 predictors + confidence", colour: "#009e73", width: 1 },
  { suffix: "nfd-e", label: "nfd-e", colour: "#0072b2", width: 2.5 },
  { suffix: "phi", label: "phi", colour: "#cc79a7", width: 2.5 },
  { suffix: "backoff", label: "backoff", colour: "#000000", width: 2.5 },
];
const [WIDTH, HEIGHT, LEFT, TOP, CELL_WIDTH, CELL_HEIGHT] = [390, 210, 70, 90, 480, 290];

const x = (detectionMs: number): number => (Math.log(detectionMs / 50) / Math.log(2000 / 50)) * WIDTH;
const y = (perHour: number): number => HEIGHT * (0.97 - Math.log10(Math.max(1, perHour)) / 4.2);

function text(left: number, top: number, content: string, attributes = 'text-anchor="middle"'): string {
  const escaped = content.replace(/[<&]/g, (character) => `&#${character.charCodeAt(0)};`);
  return `<text x="${left}" y="${top}" ${attributes}>${escaped}</text>`;
}

function drawPanel({ title, curves }: Panel, index: number): string {
  const grid = (path: string): string => `<path d="${path}" stroke="#e2e2e2"/>`;
  const lines = FAMILIES.flatMap(({ suffix, colour, width }) =>
    [...curves]
      .filter(([kind]) => kind.endsWith(suffix))
      .map(([, qualities]) => {
        const points = qualities.map(({ detectionMs, recurrenceMs = Infinity }) =>
          [x(detectionMs), y(3_600_000 / recurrenceMs)].map(Math.round).join(),
        );
        return `<polyline points="${points.join(" ")}" fill="none" stroke="${colour}" stroke-width="${width}"/>`;
      }),
  );
  return [
    `<g transform="translate(${LEFT + (index % 2) * CELL_WIDTH} ${TOP + Math.floor(index / 2) * CELL_HEIGHT})">`,
    text(0, -10, title, 'font-weight="bold"'),
    ...[50, 100, 200, 300, 500, 1000, 2000].map(
      (ms) => grid(`M${x(ms)} 0V${HEIGHT}`) + text(x(ms), HEIGHT + 16, `${ms}`),
    ),
    ...[0, 10, 100, 1000, 10_000].map(
      (rate) => grid(`M0 ${y(rate)}H${WIDTH}`) + text(-6, y(rate) + 4, `${rate || "none"}`, 'text-anchor="end"'),
    ),
    text(WIDTH / 2, HEIGHT + 34, "mean detection time (ms)"),
    text(-HEIGHT / 2, -50, "mistakes per hour", 'text-anchor="middle" transform="rotate(-90)"'),
    `<svg width="${WIDTH}" height="${HEIGHT}">${lines.join("\n")}</svg></g>`,
  ].join("\n");
}

/** Mistake rate against detection time, as SVG. */
export function drawChart(panels: readonly Panel[]): string {
  const [width, height] = [2 * CELL_WIDTH + 10, TOP + Math.ceil(panels.length / 2) * CELL_HEIGHT - 30];
  let left = 20;
  const legend = FAMILIES.map(({ label, colour, width: stroke }) => {
    const key = `<path d="M${left} 46h22" stroke="${colour}" stroke-width="${stroke}"/>${text(left + 28, 50, label, "")}`;
    left += 56 + label.length * 6.5;
    return key;
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="100%" height="100%" fill="#fff"/>`,
    text(20, 24, "Each line is one detector as its timeout grows. Lower and further left is better.", 'font-size="15"'),
    ...legend,
    ...panels.map(drawPanel),
    "</svg>\n",
  ].join("\n");
}
