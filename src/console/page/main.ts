import { messageOf, SignIn, stream } from "./api.js";
import { h, make, type Panel, setText } from "./dom.js";
import type { GroupFrame } from "./frames.js";
import { LoadPanel } from "./load.js";
import { MonitorPanel } from "./monitor.js";
import { PrioritiesPanel } from "./priorities.js";
import { ReplayPanel } from "./replay.js";
import { replicasPanel } from "./replicas.js";
import { historyPanel } from "./strip.js";
import { WorkflowsPanel } from "./workflows.js";

const RETRY_MS = 500;
const HEADLINES: Readonly<Record<GroupFrame["state"], string>> = {
  ready: "Serving",
  catchingUp: "Catching up",
  electing: "No coordinator",
  noMajority: "Majority lost",
  frozen: "Frozen",
  repairing: "Repairing",
};

const priorities = new PrioritiesPanel();
const workflows = new WorkflowsPanel();
/** The page's sections, top to bottom. Each spans the page unless the style sheet says otherwise. */
const panels: readonly Panel[] = [
  replicasPanel(),
  historyPanel(),
  new ReplayPanel(),
  new LoadPanel(),
  priorities,
  workflows,
  new MonitorPanel(),
];

const main = make("main", { hidden: true }, ...panels.map(({ element }) => element));
const place = h("span.place");
const pill = make("span", { id: "state", hidden: true });
const [headline, explanation] = [h("strong"), h("span")];
const banner = make("div", { id: "banner", role: "alert", hidden: true }, headline, explanation);
const signIn = new SignIn(({ admin, viewer }) => {
  main.hidden = !viewer;
  if (!viewer) banner.hidden = true;
  priorities.allowEdits(admin);
  workflows.allowEdits(admin);
});
document.body.append(h("header.top", h("h1", "eropsar"), place, pill, signIn.button), banner, signIn.form, main);

function announce(tone: "good" | "warn" | "bad", title: string, text: string | undefined): void {
  pill.hidden = false;
  pill.className = `pill ${tone}`;
  setText(pill, title);
  banner.hidden = text === undefined;
  banner.className = tone;
  setText(headline, title);
  setText(explanation, text ?? "");
  document.title = `${title} · ${place.textContent || "eropsar"}`;
}

function showGroup({ cluster, self, state, text, problems, replicas, majority }: GroupFrame): void {
  main.classList.remove("stale");
  setText(place, `${cluster} · replica ${self}`);
  const voters = replicas.filter(({ voter }) => voter);
  const heard = voters.filter(({ suspected }) => !suspected).length;
  const risk = heard === majority ? " One more failure loses the majority." : "";
  const explain = (first: string): string => [first, ...problems].join(" ");
  if (state !== "ready") announce(state === "noMajority" ? "bad" : "warn", HEADLINES[state], explain(text));
  else if (heard < voters.length) {
    announce("warn", "Degraded", explain(`Serving with ${heard} of ${voters.length} replicas.${risk}`));
  } else if (problems.length > 0) announce("bad", "Needs attention", problems.join(" "));
  else announce("good", HEADLINES.ready, undefined);
}

// A tab that nobody looks at lets go, so that the replicas stop working for it.
const visible = (): boolean => !document.hidden;

for (; ; await new Promise((resolve) => setTimeout(resolve, RETRY_MS))) {
  if (!visible() || signIn.session?.viewer === false) continue;
  try {
    if (!(await signIn.refresh()).viewer) continue;
    await stream(visible, (frame) => {
      if (frame.type === "group") showGroup(frame);
      for (const panel of panels) panel.show?.(frame);
    });
    document.title = place.textContent;
  } catch (error) {
    main.classList.add("stale");
    const advice = "What is shown is old, and the group may be fine: try another replica's console.";
    announce("bad", "No contact", `This replica does not answer (${messageOf(error)}). ${advice}`);
  }
}
