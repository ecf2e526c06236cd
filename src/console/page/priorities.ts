import { ask, messageOf } from "./api.js";
import { badge, fill, h, make, type Panel, section } from "./dom.js";
import type { Frame, PriorityTable } from "./frames.js";

const REFRESH_MS = 2000;

/** The replicated priority table. */
export class PrioritiesPanel implements Panel {
  readonly #note = h("span");
  readonly #find = make("input", { type: "search", placeholder: "Find a client", ariaLabel: "Find a client" });
  readonly #rows = h("ul.clients");
  readonly #client = make("input", { required: true, placeholder: "Client id", ariaLabel: "Client id" });
  readonly #priority = selectOf(1, "Priority");
  readonly #form = make("form", { className: "fields" }, this.#client, this.#priority, h("button.primary", "Set"));
  readonly #problem = make("p", { className: "problem", role: "alert" });
  readonly element = section("priorities", "Clients", this.#note, this.#find, this.#rows, this.#form, this.#problem);
  #editable = false;
  #shown = "";
  #requests = 0;
  #refreshAt = 0;

  constructor() {
    this.#find.hidden = true;
    this.#find.oninput = () => void this.#refresh();
    this.#form.onsubmit = async (event) => {
      event.preventDefault();
      if (await this.#change(this.#client.value.trim(), Number(this.#priority.value))) this.#client.value = "";
    };
  }

  allowEdits(editable: boolean): void {
    this.#form.hidden = !editable;
    this.#editable = editable;
    this.#refreshAt = 0;
  }

  show(_frame: Frame): void {
    if (performance.now() >= this.#refreshAt) void this.#refresh();
  }

  async #refresh(): Promise<void> {
    const request = ++this.#requests;
    this.#refreshAt = performance.now() + REFRESH_MS;
    // The banner already says when the replica cannot answer.
    const table = await ask<PriorityTable>(`priorities?find=${encodeURIComponent(this.#find.value)}`).catch(() => {});
    const latest = JSON.stringify([table, this.#editable]);
    if (!table || request !== this.#requests || latest === this.#shown) return;
    this.#shown = latest;
    const { rows, more, fallback, source } = table;
    this.#note.textContent = `1 is the most urgent. Others get ${source ? `what ${source} says, or ` : ""}${fallback}.`;
    this.#find.hidden = !more && this.#find.value === "" && this.#find !== document.activeElement;
    fill(
      this.#rows,
      ...rows.toSorted((a, b) => a.priority - b.priority).map(({ client, priority }) => this.#rowOf(client, priority)),
      rows.length === 0 && h("li.empty", "No client is listed."),
      more && h("li.empty", "There are more; search to find them."),
    );
  }

  #rowOf(client: string, priority: number): HTMLElement {
    const row = h("li", badge(priority), h("span.client", client));
    if (!this.#editable) return row;
    const select = selectOf(priority, `Priority of ${client}`);
    select.onchange = () => void this.#change(client, Number(select.value));
    const onclick = (): void => void this.#change(client, null);
    row.append(select, make("button", { ariaLabel: `Remove ${client}`, title: "Remove", onclick }, "×"));
    return row;
  }

  async #change(client: string, priority: number | null): Promise<boolean> {
    this.element.ariaBusy = "true";
    this.#problem.textContent = await ask("priorities", { client, priority }).then(
      () => "",
      (error) => `The change was not confirmed: ${messageOf(error)}.`,
    );
    this.element.ariaBusy = null;
    // Draws it again even if nothing changed, to put a refused choice back.
    this.#shown = "";
    await this.#refresh();
    return this.#problem.textContent === "";
  }
}

function selectOf(priority: number, ariaLabel: string): HTMLSelectElement {
  const options = Array.from({ length: 9 }, (_, index) => h("option", String(index + 1)));
  return make("select", { ariaLabel, value: String(priority) }, ...options);
}
