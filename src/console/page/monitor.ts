import { ask } from "./api.js";
import { count, duration, fill, h, make, type Panel, section, setText, table } from "./dom.js";
import type { AgentView, EntityView, MonitorView, QualityView, TargetView } from "./frames.js";

const REFRESH_MS = 1000;
const TONES = { correct: "good", alive: "good", failed: "bad", suspected: "bad", unknown: "warn" } as const;

/** What this host's monitoring agent sees. Hidden unless the configuration names one. */
export class MonitorPanel implements Panel {
  readonly #note = h("span");
  readonly #problem = h("p.problem");
  readonly #entities = h("tbody");
  readonly #qualities = h("tbody");
  readonly #choice = make("select", { ariaLabel: "Target" });
  readonly #link = h("span.note");
  readonly #measured = h(
    "div",
    h(".name", h("label", "Detectors on the heartbeats of ", this.#choice), this.#link),
    table(["Detector"], ["Detection", "Mistakes", "Recurrence", "Duration", "Accuracy"], this.#qualities),
  );
  readonly #tables = h(
    ".monitor",
    table(["Entity", "State"], ["Pid", "Bound", "Last heard"], this.#entities),
    this.#measured,
  );
  readonly element = section("monitor", "Monitoring", this.#note, this.#problem, this.#tables);
  #targets: readonly TargetView[] = [];
  #refreshAt = 0;

  constructor() {
    this.element.hidden = true;
    this.#choice.onchange = () => this.#showTarget();
  }

  show(): void {
    if (performance.now() >= this.#refreshAt) void this.#refresh();
  }

  async #refresh(): Promise<void> {
    this.#refreshAt = Number.POSITIVE_INFINITY;
    // A paused agent holds the answer up, and what is shown must not pass for current meanwhile.
    const overdue = setTimeout(() => this.#showProblem(true), 3 * REFRESH_MS);
    const view = await ask<MonitorView>("monitor").catch(() => undefined);
    clearTimeout(overdue);
    if (view) this.element.hidden = view.type === "none";
    if (view?.type === "none") return;
    this.#refreshAt = performance.now() + REFRESH_MS;
    this.#showProblem(view?.type !== "agent");
    if (view?.type === "agent") this.#showAgent(view);
  }

  #showProblem(isUnreachable: boolean): void {
    setText(this.#problem, isUnreachable ? "The agent at detector.agentSocket does not answer." : "");
    this.#tables.hidden = isUnreachable;
    this.#note.hidden = isUnreachable;
  }

  #showAgent({ id, holdsLease, suspects, entities, targets }: AgentView): void {
    const lease = holdsLease ? "holds its lease" : "holds no lease";
    setText(this.#note, `Agent ${id} ${lease}. Agreed suspects: ${suspects.join(", ") || "none"}.`);
    fill(this.#entities, ...entities.map(entityRow));
    const ids = targets.map((target) => target.id);
    // Rebuilding the list would close it under the user's hand.
    if (ids.join() !== this.#targets.map((target) => target.id).join()) {
      fill(this.#choice, ...ids.map((one) => h("option", one)));
    }
    this.#targets = targets;
    this.#showTarget();
  }

  #showTarget(): void {
    const target = this.#targets.find(({ id }) => id === this.#choice.value);
    this.#measured.hidden = target === undefined;
    if (target === undefined) return;
    const { state, style, periodMs, route, loss, detector, qualities } = target;
    const how = `${style} every ${duration(periodMs)} by ${route === "udp" ? "UDP" : "relay"}`;
    fill(this.#link, h(`span.pill.${TONES[state]}`, state), ` ${how}, ${count(loss * 100)}% lost`);
    const inUse = (quality: QualityView): boolean => quality.detector === detector;
    const sorted = qualities.toSorted((a, b) => Number(inUse(b)) - Number(inUse(a)));
    fill(this.#qualities, ...sorted.map((quality) => qualityRow(quality, inUse(quality))));
  }
}

function time(ms: number | undefined): HTMLElement {
  return h("td.number", ms === undefined ? "–" : duration(ms));
}

function entityRow({ id, state, pid, fenced, boundMs, heardMsAgo }: EntityView): HTMLElement {
  return h(
    "tr",
    h("td", pid === undefined ? h("strong", id) : id, pid !== undefined && fenced && h("span.note", " fenced")),
    h("td", h(`span.pill.${TONES[state]}`, state)),
    h("td.number", String(pid ?? "–")),
    time(boundMs),
    time(heardMsAgo),
  );
}

function qualityRow(quality: QualityView, isInUse: boolean): HTMLElement {
  const { detector, detectionMs, mistakes, recurrenceMs, mistakeMs, accuracy } = quality;
  const isMeasured = detectionMs > 0 || mistakes > 0;
  return h(
    "tr",
    h("td", `${detector} `, isInUse && h("span.pill.accent", "in use")),
    time(isMeasured ? detectionMs : undefined),
    h("td.number", count(mistakes)),
    time(recurrenceMs),
    time(mistakeMs),
    h("td.number", isMeasured ? `${(accuracy * 100).toFixed(3)}%` : "–"),
  );
}
