import { count, duration, fill, h, make, type Panel, section } from "./dom.js";
import type { Frame, ReplayFrame, Step } from "./frames.js";
import { nameOf, Strip } from "./strip.js";

const STEP_MS = 1900;
const MOVE_MS = 1100;
/** A replay with a rollback is worth more than a newer one without, for this long. */
const FRESH_MS = 15_000;

/** Plays recorded overtakings step by step, slowly enough to follow. */
export class ReplayPanel implements Panel {
  readonly #strip = new Strip();
  readonly #note = h("span", "Overtaking is over in milliseconds. The next time it happens, it is replayed here.");
  readonly #steps = h("ol.steps");
  readonly #button = make("button", { onclick: () => (this.#timer === undefined ? this.#play() : this.#pause()) });
  readonly #stage = make("div", { className: "stage", hidden: true }, this.#strip.element, this.#steps, this.#button);
  readonly element = section("replay", "Slow motion", this.#note, this.#stage);
  #playing: ReplayFrame | undefined;
  #next: ReplayFrame | undefined;
  #step = 0;
  #paused = false;
  #timer: number | undefined;

  show(frame: Frame): void {
    if (frame.type !== "replay") return;
    const rival = this.#next ?? this.#playing;
    if (frame.undone === 0 && rival && rival.undone > 0 && frame.time - rival.time < FRESH_MS) return;
    this.#next = frame;
    if (this.#timer === undefined && !this.#paused) this.#advance();
  }

  /** After the last step comes the newest replay, or a rest until there is one. */
  #advance(): void {
    if (this.#playing && this.#step + 1 < this.#playing.steps.length) this.#goTo(this.#step + 1);
    else if (this.#next) this.#load(this.#next);
    else {
      this.#rest();
      return;
    }
    this.#button.textContent = "Pause";
    this.#timer = setTimeout(() => this.#advance(), STEP_MS);
  }

  #rest(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#button.textContent = "Play";
  }

  #pause(): void {
    this.#paused = true;
    this.#rest();
  }

  #play(): void {
    this.#paused = false;
    if (this.#step + 1 === this.#playing?.steps.length) this.#next ??= this.#playing;
    this.#advance();
  }

  #load(replay: ReplayFrame): void {
    this.#playing = replay;
    this.#next = undefined;
    this.#stage.hidden = false;
    const time = new Date(replay.time).toLocaleTimeString("en-GB");
    this.#note.textContent = `Recorded at ${time}, at position ${count(replay.position)}. Pick a step to stop there.`;
    const items = replay.steps.map((step, index) => {
      const onclick = (): void => {
        this.#pause();
        this.#goTo(index);
      };
      return h("li", make("button", { onclick }, h("small", momentOf(step)), captionOf(step, replay)));
    });
    fill(this.#steps, ...items);
    this.#strip.clear();
    this.#goTo(0);
  }

  #goTo(index: number): void {
    const step = this.#playing?.steps[index];
    if (this.#playing === undefined || step === undefined) return;
    const { position, overtaker, displaced } = this.#playing;
    this.#step = index;
    this.#strip.draw(step.scene, { anchor: position, cast: [overtaker.serial, displaced.serial], moveMs: MOVE_MS });
    for (const [at, item] of Array.from(this.#steps.children).entries())
      item.ariaCurrent = at === index ? "step" : null;
  }
}

function momentOf({ kind, afterMs }: Step): string {
  return kind === "before" ? "just before" : kind === "overtaken" ? "the decision" : `+${duration(afterMs)}`;
}

function captionOf({ kind }: Step, { overtaker, displaced, undone }: ReplayFrame): string {
  const [urgent, other] = [nameOf(overtaker), nameOf(displaced)];
  const loss = undone === 0 ? "" : undone === 1 ? ", whose run is rolled back" : `; ${undone} runs are rolled back`;
  switch (kind) {
    case "before":
      return `${other} (priority ${displaced.priority}) ${undone > 0 ? "has started" : "is waiting"}`;
    case "overtaken":
      return `${urgent} (priority ${overtaker.priority}) overtakes ${other}${loss}`;
    case "executed":
      return `${urgent} has run here; its reply is held`;
    case "stable":
      return `GEP passes ${urgent}, and its reply leaves`;
    case "resumed":
      return `${other} has ${undone > 0 ? "had its turn again" : "run"}, and is stable`;
    case "removed":
      return `${other} is removed, with no effect`;
  }
}
