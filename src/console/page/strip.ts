import { count, fill, h, type Panel, section, setText, vary } from "./dom.js";
import type { Cell, Scene } from "./frames.js";

const SLOT_PX = 78;
const NARROW_SLOT_PX = 54;
const GAP_PX = 6;
const MAX_SLOTS = 16;

interface Direction {
  /** A position to keep in view, where the strip would otherwise move along with GEP. */
  readonly anchor?: number;
  /** Serial numbers of the requests to draw attention to. */
  readonly cast?: readonly number[];
  readonly moveMs: number;
}

/** Draws History as a row of requests, with GEP across it and a bar for each replica's LEP beneath. */
export class Strip {
  readonly #slots = h(".slots");
  readonly #row = h(".row");
  readonly #lanes = h(".lanes");
  readonly #gep = h("span");
  readonly #more = h(".more");
  readonly element = h(".strip", this.#slots, this.#row, this.#lanes, h(".gep", this.#gep), this.#more);
  readonly #cells = new Map<number, HTMLElement>();
  #newest = 0;
  #origin = 1;
  #drawn: readonly [Scene, Direction] | undefined;

  constructor() {
    new ResizeObserver(() => this.#drawn && this.draw(this.#drawn[0], { ...this.#drawn[1], moveMs: 0 })).observe(
      this.element,
    );
  }

  draw(scene: Scene, direction: Direction): void {
    this.#drawn = [scene, direction];
    const width = this.element.clientWidth;
    const slots = Math.max(4, Math.min(MAX_SLOTS, Math.floor(width / (width < 600 ? NARROW_SLOT_PX : SLOT_PX))));
    const behind = Math.floor(slots / 3);
    const { anchor } = direction;
    const lastStable = anchor === undefined || scene.gep > anchor - behind + slots - 2 ? scene.gep : anchor - 1;
    const origin = Math.max(1, lastStable - behind + 1);
    const edgeOf = (position: number): number => Math.max(0, Math.min(slots, position - origin + 1));

    vary(this.element, { slots, gep: edgeOf(scene.gep), move: `${direction.moveMs}ms` });
    this.element.classList.toggle("late", edgeOf(scene.gep) > slots / 2);
    setText(this.#gep, `GEP ${count(scene.gep)}`);
    const hidden = scene.end - Math.min(origin + slots, scene.first + scene.cells.length) + 1;
    setText(this.#more, hidden > 0 ? `${count(hidden)} more →` : "");
    // Stable requests from before the page was opened are not known, and leave a filled slot.
    const slotAt = (index: number): HTMLElement => h(origin + index <= scene.gep ? "i.past" : "i");
    fill(this.#slots, ...Array.from({ length: slots }, (_, index) => slotAt(index)));
    this.#drawCells(scene, direction, origin, slots);
    this.#drawLanes(scene, edgeOf);
  }

  clear(): void {
    this.#cells.clear();
    this.#newest = Number.POSITIVE_INFINITY;
    fill(this.#row);
    fill(this.#lanes);
  }

  #drawCells({ cells, first, gep, leps }: Scene, { cast, moveMs }: Direction, origin: number, slots: number): void {
    const lep = leps.find(({ self }) => self)?.lep ?? 0;
    const gone = new Map(this.#cells);
    const shift = origin - this.#origin;
    this.#origin = origin;
    if (moveMs === 0) for (const animation of this.#row.getAnimations({ subtree: true })) animation.finish();
    for (const [index, cell] of cells.entries()) {
      const position = first + index;
      const slot = position - origin;
      if (slot < -1 || slot > slots) continue;
      gone.delete(cell.serial);
      const known = this.#cells.get(cell.serial);
      const element = known ?? this.#add(cell);
      const state = position <= gep ? "stable" : position <= lep ? "executed" : position === lep + 1 ? "running" : "";
      const undone = cell.rollbacks > 0 && position > Math.max(lep + 1, gep);
      element.className = `cell p${cell.priority} ${state || (undone ? "undone" : "waiting")}`;
      element.classList.toggle("extra", cast !== undefined && !cast.includes(cell.serial));
      element.title = `${count(position)}: ${cell.method} by ${nameOf(cell)}, priority ${cell.priority}`;
      element.dataset.rollbacks = cell.rollbacks > 0 ? `↺${cell.rollbacks > 1 ? cell.rollbacks : ""}` : "";
      vary(element, { slot });
      if (known !== undefined || moveMs === 0) continue;
      const passed = cell.serial > this.#newest ? cells.slice(index + 1).filter((c) => this.#cells.has(c.serial)) : [];
      arrive(element, shift, Math.min(passed.length, slots - slot), moveMs);
    }
    this.#newest = Math.max(0, ...cells.map(({ serial }) => serial));
    for (const [serial, element] of gone) {
      this.#cells.delete(serial);
      element.remove();
    }
  }

  #add(cell: Cell): HTMLElement {
    const element = h("div", h("b", String(cell.priority)), h("span", nameOf(cell)), h("small", cell.method));
    this.#cells.set(cell.serial, element);
    this.#row.append(element);
    return element;
  }

  #drawLanes({ leps, gep }: Scene, edgeOf: (position: number) => number): void {
    if (this.#lanes.children.length !== leps.length)
      fill(this.#lanes, ...leps.map(() => h(".lane", h("i"), h("span"))));
    for (const [index, { id, self, lep }] of leps.entries()) {
      const lane = this.#lanes.children[index] as HTMLElement;
      const lag = lep !== undefined && gep - lep > 1 ? ` · ${count(gep - lep)} behind` : "";
      vary(lane, {
        lep: lep === undefined ? 0 : edgeOf(lep),
      }).className = `lane ${self ? "self" : lep === undefined ? "silent" : ""}`;
      setText(
        lane.lastElementChild as Element,
        `${id} · ${lep === undefined ? "no report" : `LEP ${count(lep)}`}${lag}`,
      );
    }
  }
}

export function nameOf({ client, priority }: Cell): string {
  return client || (priority >= 1 && priority <= 9 ? "anonymous" : "system");
}

/** It rides in with the row, which moves by `shift` slots, and leaps from the end over those that it has `passed`. */
function arrive(element: HTMLElement, shift: number, passed: number, duration: number): void {
  if (matchMedia("(prefers-reduced-motion: reduce)").matches) return;
  const from = `calc(${shift + passed} * (100% + ${GAP_PX}px))`;
  const leap = { translate: [from, `${from} -36%`, "0 -36%", "0"], offset: [0, 0.15, 0.8, 1], zIndex: [2, 2, 2, 2] };
  element.animate(passed > 0 ? leap : { translate: [from, "0"] }, { duration, easing: "ease-in-out" });
}

const MOVE_MS = 450;
const STATES = ["stable", "executed", "running", "waiting", "undone"];

export function historyPanel(): Panel {
  const strip = new Strip();
  const legend = h(".legend", ...STATES.map((state) => h("span", h(`i.p0.${state}`), state)));
  const note = "Live. Up to GEP it is final; after it, an urgent request goes first. LEP is how far a replica has run.";
  let drawn = "";
  let drawnAt = 0;
  return {
    element: section("history", "History", note, strip.element, legend),
    show(frame) {
      if (frame.type !== "history") return;
      const latest = JSON.stringify(frame.scene);
      if (latest === drawn) return;
      // Under load every frame differs, and cells that never arrive would only blur.
      strip.draw(frame.scene, { moveMs: performance.now() - drawnAt > MOVE_MS ? MOVE_MS : 0 });
      drawn = latest;
      drawnAt = performance.now();
    },
  };
}
