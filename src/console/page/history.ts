import { h, type Panel, section } from "./dom.js";
import { Strip } from "./strip.js";

const MOVE_MS = 180;
const STATES = ["stable", "executed", "running", "waiting", "undone"];

export function historyPanel(): Panel {
  const strip = new Strip();
  const legend = h(".legend", ...STATES.map((state) => h("span", h(`i.p5.${state}`), state)));
  const note = "Live. Up to GEP it is final; after it, an urgent request goes first. LEP is how far a replica has run.";
  return {
    element: section("history", "History", note, strip.element, legend),
    show(frame) {
      if (frame.type === "history") strip.draw(frame.scene, { moveMs: MOVE_MS });
    },
  };
}
