import type { GroupError } from "../errors.js";
import type { Envelope, Receiver, SiteHost, View } from "../ports.js";
import { LocalMember } from "./local-member.js";
import { type LocalView, ViewChain } from "./view-chain.js";

export const STEP_MS = 25;
/** A step settles in three or four passes, unless a layer signals in every one. */
const MAX_PASSES = 8;

/**
 * Group communication for one run of one replica, which acts for the members that joined through it. It does no I/O,
 * so the simulator runs this same code. Call `step` after any input, and every STEP_MS unless it is `idle`.
 */
export class Site {
  readonly #members = new Map<number, LocalMember>();
  readonly #groups = new Map<string, ViewChain>();
  readonly #views = new Map<number, LocalView>();
  /** What the log has brought for views that this site has yet to learn of, by serial. */
  readonly #early = new Map<number, Envelope[]>();
  #lastSerial = 0;
  #lastKey = 0;
  #tidyAt = 0;

  constructor(
    readonly id: string,
    private readonly host: SiteHost,
  ) {}

  get idle(): boolean {
    return this.#groups.size + this.#members.size === 0;
  }

  /** The member gets its first view once the caller has had its seat decided. */
  attach(group: string, name: string, receiver: Receiver): LocalMember {
    const member = new LocalMember(group, name, ++this.#lastKey, receiver);
    this.#members.set(member.key, member);
    return member;
  }

  /** Takes every view of every group, in the order of their serials. */
  decided(view: View): void {
    if (view.serial <= this.#lastSerial) return;
    this.#lastSerial = view.serial;
    const seats = view.members.filter(({ site }) => site === this.id);
    if (seats.length === 0) {
      this.#groups.get(view.name)?.decided(view, undefined);
      return;
    }
    const members = seats.flatMap(({ key }) => this.#members.get(key) ?? []);
    const local: LocalView = { view, members, early: this.#early.get(view.serial) ?? [], held: [] };
    this.#early.delete(view.serial);
    this.#views.set(view.serial, local);
    const chain =
      this.#groups.get(view.name) ?? new ViewChain(this.id, this.host, ({ serial }) => this.#views.delete(serial));
    this.#groups.set(view.name, chain);
    chain.decided(view, local);
  }

  /** From a link. What comes before its view has opened is dropped, and sent again like any other loss. */
  received(envelope: Envelope): void {
    this.#views.get(envelope.serial)?.epoch?.received(envelope);
  }

  /** From the log. */
  ordered(envelope: Envelope): void {
    const { serial, to } = envelope;
    const local = this.#views.get(serial);
    if (local?.epoch) local.epoch.ordered(envelope);
    else if (local) local.early.push(envelope);
    else if (serial > this.#lastSerial && to.includes(this.id)) {
      const early = this.#early.get(serial) ?? [];
      this.#early.set(serial, early);
      early.push(envelope);
    }
  }

  step(nowMs: number): void {
    for (let pass = 0, moved = true; moved && pass < MAX_PASSES; pass++) {
      moved = false;
      for (const chain of this.#groups.values()) if (chain.step(nowMs)) moved = true;
    }
    for (const { epoch } of this.#views.values()) epoch?.post(nowMs);
    if (nowMs < this.#tidyAt) return;
    this.#tidyAt = nowMs + STEP_MS / 2;
    for (const [key, member] of this.#members) if (member.ended) this.#members.delete(key);
    for (const [name, chain] of this.#groups) {
      if (chain.views.length === 0) this.#groups.delete(name);
      else chain.tidy();
    }
  }

  endAll(error: GroupError): void {
    for (const member of this.#members.values()) member.end(error);
  }
}
