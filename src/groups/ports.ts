import type { Envelope } from "./envelope.js";
import type { GroupError } from "./errors.js";
import type { NamedLayer } from "./layer.js";
import type { GroupChange, GroupRecord } from "./table.js";

/** A group after one change. `serial` is that change's position in History, so it orders the views of all groups. */
export interface View extends GroupRecord {
  readonly serial: number;
}

export type GroupEvent =
  | { readonly type: "view"; readonly id: number; readonly members: readonly string[] }
  | { readonly type: "message"; readonly from: string; readonly data: Buffer };

/** A member, as the site that it joined through sees it. */
export interface Receiver {
  /** It has so much left to read that the senders should wait. */
  readonly behind: boolean;
  deliver(event: GroupEvent): void;
  /** Without an error, it has left as it asked to, and has missed nothing. */
  end(error?: GroupError): void;
}

/** Everything that a site needs from the world. */
export interface SiteHost {
  /** Throws when the layers cannot be stacked. */
  layers(stack: readonly string[]): readonly NamedLayer[];
  /** May lose, repeat or delay it. */
  send(site: string, envelope: Envelope): void;
  /** Every site gets what is ordered once, in one order, which keeps the order of each site's own. */
  order(envelope: Envelope): void;
  /** Called again and again, until a view shows the change. */
  propose(change: GroupChange): void;
  /** May be wrong. That costs the site's members their places, and no guarantee. */
  isDown(site: string): boolean;
}
