import { count, fill, h, make, type Panel } from "./dom.js";
import type { GroupFrame, ReplicaView } from "./frames.js";

/** A card for each replica. The cards stay while their figures change, so that their links can be clicked. */
export function replicasPanel(): Panel {
  const element = make("div", { id: "replicas" });
  let members = "";
  let details: HTMLElement[] = [];
  return {
    element,
    show(frame) {
      if (frame.type !== "group") return;
      const latest = JSON.stringify(frame.replicas.map(({ id, address, consoleUrl }) => [id, address, consoleUrl]));
      if (latest !== members) {
        members = latest;
        details = frame.replicas.map(() => h(".details"));
        fill(element, ...frame.replicas.map((replica, at) => h("article", nameOf(replica, frame), details[at])));
      }
      for (const [at, replica] of frame.replicas.entries()) {
        const parts = h("div", ...describe(replica, frame));
        const card = details[at];
        if (card && card.textContent !== parts.textContent) fill(card, ...Array.from(parts.childNodes));
      }
    },
  };
}

function nameOf({ id, address, consoleUrl }: ReplicaView, { self }: GroupFrame): HTMLElement {
  const linked = consoleUrl !== undefined && id !== self;
  const name = linked ? make("a", { href: consoleUrl, title: `The console of ${id}` }, id) : id;
  return h(".name", h("h2", name), h("span.note", id === self ? `${address} · this one` : address));
}

function describe({ id, voter, suspected, report }: ReplicaView, group: GroupFrame): HTMLElement[] {
  const suspecters = group.replicas.filter((other) => other.report?.suspects.includes(id)).map((other) => other.id);
  const parts: HTMLElement[] = [];
  if (report !== undefined) parts.push(report.ready ? h("span.pill.good", "ready") : h("span.pill.warn", "not ready"));
  else if (!suspected) parts.push(h("span.pill", "no report"));
  if (id === group.coordinator) parts.push(h("span.pill.accent", `coordinator · round ${count(group.round)}`));
  if (!voter) parts.push(h("span.pill", "joining"));
  if (suspecters.length > 0) parts.push(h("span.pill.bad", `suspected by ${suspecters.join(", ")}`));
  return parts;
}
