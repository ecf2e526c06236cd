import { ask, messageOf } from "./api.js";
import { badge, count, fill, h, make, type Panel, section, setText, table } from "./dom.js";
import type { WorkflowsView } from "./frames.js";

const REFRESH_MS = 1000;

/** The open workflows. Hidden unless the service has any. */
export class WorkflowsPanel implements Panel {
  readonly #note = h("span");
  readonly #rows = h("tbody");
  readonly #problem = make("p", { className: "problem", role: "alert" });
  readonly #table = table(["Id", "Method", "State", "Key", "At", "Due", ""], [], this.#rows);
  readonly element = section("workflows", "Workflows", this.#note, this.#table, this.#problem);
  #editable = false;
  #shown = "";
  #refreshAt = 0;

  constructor() {
    this.element.hidden = true;
  }

  allowEdits(editable: boolean): void {
    this.#editable = editable;
  }

  show(): void {
    if (performance.now() >= this.#refreshAt) void this.#refresh();
  }

  async #refresh(): Promise<void> {
    this.#refreshAt = Number.POSITIVE_INFINITY;
    // The banner already says when the replica cannot answer.
    const view = await ask<WorkflowsView | null>("workflows").catch(() => undefined);
    if (view === null) return;
    this.#refreshAt = performance.now() + REFRESH_MS;
    const latest = JSON.stringify([view, this.#editable]);
    if (view === undefined || latest === this.#shown) return;
    this.#shown = latest;
    const { running, waiting, stuck, workflows } = view;
    const cut = workflows.length < running + waiting + stuck ? ` The first ${workflows.length} are shown.` : "";
    setText(this.#note, `${count(running)} running, ${count(waiting)} waiting, ${count(stuck)} stuck.${cut}`);
    this.element.hidden = false;
    this.#table.hidden = workflows.length === 0;
    fill(this.#rows, ...workflows.map((workflow) => this.#rowOf(workflow)));
  }

  #rowOf({ id, method, state, key, priority, dueAt, detail }: WorkflowsView["workflows"][number]): HTMLElement {
    const button = (label: string, cancel: boolean): HTMLElement =>
      make("button", { ariaLabel: `${label} workflow ${id}`, onclick: () => void this.#mend(id, cancel) }, label);
    return h(
      "tr",
      h("td", String(id)),
      h("td", badge(priority), " ", method.slice(1)),
      h("td", state === "stuck" ? h("span.pill.bad", state) : state),
      h("td", key),
      h("td", detail),
      h("td", dueAt === 0 ? "" : new Date(dueAt).toLocaleString()),
      h(
        "td",
        this.#editable && state === "stuck" && button("Retry", false),
        " ",
        this.#editable && button("Cancel", true),
      ),
    );
  }

  async #mend(id: number, cancel: boolean): Promise<void> {
    if (cancel && !confirm(`Cancel workflow ${id}? The steps that it has done stay done.`)) return;
    this.#problem.textContent = await ask("workflows", { id, cancel }).then(
      () => "",
      (error) => `The change was not confirmed: ${messageOf(error)}.`,
    );
    await this.#refresh();
  }
}
