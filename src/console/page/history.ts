import { h, type Panel, section } from "./dom.js";
import { Strip } from "./strip.js";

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
