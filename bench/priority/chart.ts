import * as echarts from "echarts";

export interface Panel {
  readonly title: string;
  readonly logarithmic?: boolean;
  readonly categories: readonly string[];
  /** A value for each category. A series with no name is left out of the legend. */
  readonly series: readonly { readonly name?: string; readonly values: readonly number[] }[];
}

const [WIDTH, ROW_HEIGHT, TOP] = [900, 230, 40];
const COLOURS = ["#0072b2", "#e69f00"];
const PLAIN_COLOUR = "#009e73";

/** Horizontal bars, two panels to a row, as SVG. */
export function drawChart(panels: readonly Panel[]): string {
  const height = TOP + Math.ceil(panels.length / 2) * ROW_HEIGHT;
  const chart = echarts.init(null, null, { renderer: "svg", ssr: true, width: WIDTH, height });
  const corner = (index: number) => ({
    left: ((index % 2) * WIDTH) / 2 + 10,
    top: TOP + Math.floor(index / 2) * ROW_HEIGHT,
  });
  chart.setOption({
    animation: false,
    backgroundColor: "#fff",
    legend: { top: 8, data: [...new Set(panels.flatMap(({ series }) => series.flatMap(({ name }) => name ?? [])))] },
    title: panels.map(({ title }, index) => ({ text: title, textStyle: { fontSize: 13 }, ...corner(index) })),
    grid: panels.map((_, index) => {
      const { left, top } = corner(index);
      return { left: left + 150, top: top + 32, width: WIDTH / 2 - 215, height: ROW_HEIGHT - 70 };
    }),
    xAxis: panels.map(({ logarithmic }, gridIndex) => ({
      type: logarithmic ? "log" : "value",
      splitNumber: 4,
      gridIndex,
    })),
    yAxis: panels.map(({ categories }, gridIndex) => ({
      type: "category",
      data: categories,
      inverse: true,
      gridIndex,
    })),
    series: panels.flatMap(({ series }, index) =>
      series.map(({ name, values }, order) => ({
        type: "bar",
        name,
        data: values.map((value) => Number(value.toPrecision(3))),
        color: name === undefined ? PLAIN_COLOUR : COLOURS[order],
        label: { show: true, position: "right" },
        xAxisIndex: index,
        yAxisIndex: index,
      })),
    ),
  });
  const svg = chart.renderToSVGString();
  chart.dispose();
  return `${svg}\n`;
}
