import { type Link, TICK_MS } from "./link.js";

/** A replica sends its status every 50 ms, so this is three missed. */
const SILENT_TICKS = 175 / TICK_MS;
/** While the others still follow a silent coordinator it is probably only busy, and they could do no better. */
const SILENT_COORDINATOR_TICKS = 1000 / TICK_MS;

type Observed = Pick<Link, "view" | "refused" | "silentTicks">;

export interface Choice<L> {
  readonly usable: readonly L[];
  /** Where new attempts go. */
  readonly target: L | undefined;
}

/** Prefers the replica that most take for the coordinator, since a call that enters there makes one hop fewer. */
export function choose<L extends Observed>(links: readonly L[], current: L | undefined): Choice<L> {
  const ready = links.filter((link) => link.view?.ready);
  // One replica may be known by two addresses, and has one voice.
  const heard = ready.filter((link) => link.silentTicks < SILENT_TICKS);
  const opinions = [...new Map(heard.map(({ view }) => [view?.self, view?.coordinator])).values()];
  const votes = (link: L): number => opinions.filter((id) => id !== undefined && id === link.view?.self).length;
  const followed = (link: L): boolean =>
    link.silentTicks < SILENT_COORDINATOR_TICKS && opinions.length > 0 && votes(link) === opinions.length;

  const usable = links.some((link) => link.view)
    ? ready.filter((link) => heard.includes(link) || followed(link))
    : links.filter((link) => link.refused);
  let target = current !== undefined && usable.includes(current) ? current : usable[0];
  for (const link of usable) if (target !== undefined && votes(link) > votes(target)) target = link;
  return { usable, target };
}

/** Why no replica can be used, or undefined when it is too early to say. */
export function explainOutage(links: readonly Link[]): string | undefined {
  const states = links.map(({ view, failure, silentTicks }) => {
    if (silentTicks >= SILENT_TICKS && failure === undefined) return "it does not answer";
    return view === undefined ? failure : "not ready";
  });
  if (states.every((state) => state === undefined)) return undefined;
  const summary = states.includes("not ready") ? "the group has no majority" : "no majority can be reached";
  return `${summary} (${links.map(({ address }, index) => `${address}: ${states[index] ?? "connecting"}`).join("; ")})`;
}
