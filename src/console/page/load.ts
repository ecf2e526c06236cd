import { badge, count, duration, fill, h, type Panel, section, vary } from "./dom.js";
import type { Frame, PriorityLoad } from "./frames.js";

const TREND_SECONDS = 40;
/** The latency scale is logarithmic, from 0.1 ms to 10 s. */
const DECADES = 5;

/** Latency and queue by priority. */
export class LoadPanel implements Panel {
  readonly #rows = h("tbody");
  readonly #empty = h("p.empty", "No calls in the last few seconds.");
  readonly #trends = new Map<number, (number | undefined)[]>();
  readonly element: HTMLElement;

  constructor() {
    const head = [
      h("th", "Priority"),
      h("th.number", "Calls"),
      h("th", "Median – p99"),
      h("th.trend", `p99, ${TREND_SECONDS} s`),
      h("th.number", "Queue"),
      h("th.number", "Undone"),
      h("th.number", "Resumed"),
      h("th.number", "Repeated"),
      h("th.number", "Refused"),
    ];
    const table = h(".scroll", h("table", h("thead", h("tr", ...head)), this.#rows));
    this.element = section(
      "load",
      "By priority",
      "The whole group over 5 seconds, with rates per second.",
      table,
      this.#empty,
    );
  }

  show(frame: Frame): void {
    if (frame.type !== "load") return;
    for (let priority = 1; priority <= 9; priority++) {
      const latest = frame.priorities.find((load) => load.priority === priority)?.p99Ms;
      this.#trends.set(priority, [...(this.#trends.get(priority) ?? []), latest].slice(-TREND_SECONDS));
    }
    this.#empty.hidden = frame.priorities.length > 0;
    fill(this.#rows, ...frame.priorities.map((load) => this.#rowOf(load, frame.queueLimit)));
  }

  #rowOf(load: PriorityLoad, limit: number): HTMLElement {
    const { priority, calls, p50Ms, p99Ms, queued, rollbacks, resumed, repeated, refused } = load;
    const timed = p50Ms !== undefined && p99Ms !== undefined;
    const range = timed && vary(h(".range", h("i")), { from: scaled(p50Ms), to: scaled(p99Ms) });
    const bars = (this.#trends.get(priority) ?? []).map((ms) => vary(h("i"), { height: ms ? scaled(ms) : 0 }));
    const queue = h("td.number", count(queued));
    queue.title = `The peak of the last second. All priorities share ${count(limit)} places.`;
    return h(
      `tr.p${priority}`,
      h("td", badge(priority)),
      h("td.number", count(calls)),
      h("td.latency", timed ? `${duration(p50Ms)} – ${duration(p99Ms)}` : "–", range),
      h("td.trend", vary(h(".bars", ...bars), { bars: TREND_SECONDS })),
      queue,
      ...[rollbacks, resumed, repeated].map((rate) => h("td.number", count(rate))),
      h(refused > 0 ? "td.number.problem" : "td.number", count(refused)),
    );
  }
}

function scaled(ms: number): number {
  return Math.max(0.02, Math.min(1, (Math.log10(ms) + 1) / DECADES));
}
