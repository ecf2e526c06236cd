import { Code } from "../execution/call.js";
import type { Envelope } from "./envelope.js";
import { Epoch, sitesOf } from "./epoch.js";
import { evicted, GroupError } from "./errors.js";
import type { LocalMember } from "./local-member.js";
import type { GroupEvent, SiteHost, View } from "./ports.js";

/** A view that this site is in. */
export interface Link {
  readonly view: View;
  readonly members: LocalMember[];
  /** What the log brought before the epoch opened. */
  readonly early: Envelope[];
  /** What waits for the view before it to be delivered in full. */
  readonly held: GroupEvent[];
  epoch?: Epoch;
  next?: View;
  closedAt?: number;
}

/** For a layer that never lets go of its backlog. */
const DRAIN_MS = 60_000;

/**
 * One group at one site: its views, from the one being delivered to the last one decided. A view opens as soon as the
 * one before has closed. Waiting for its deliveries too could deadlock two groups that share a total order.
 */
export class ViewChain {
  readonly links: Link[] = [];
  #turn = 0;

  constructor(
    private readonly site: string,
    private readonly host: SiteHost,
    private readonly retired: (view: View) => void,
  ) {}

  /** Takes the group's next view. `link` is absent when this site is not in it. */
  decided(view: View, link: Link | undefined): void {
    const last = this.links.at(-1);
    if (last !== undefined) last.next ??= view;
    last?.epoch?.end();
    if (link === undefined) return;
    link.held.push({ type: "view", id: view.view, members: view.members.map(({ name }) => name) });
    this.links.push(link);
    if (last === undefined) this.#releaseHeld(link);
  }

  /** Returns whether another step might do more. */
  step(nowMs: number): boolean {
    let moved = false;
    for (const link of [...this.links]) {
      link.epoch ??= this.#open(link);
      const { epoch } = link;
      this.#admit(link, epoch);
      if (epoch.step(nowMs) || this.#admit(link, epoch)) moved = true;
      if (!epoch.closed) break;
      link.closedAt ??= nowMs;
      if (nowMs - link.closedAt < DRAIN_MS || link !== this.links[0] || link.next === undefined) continue;
      for (const member of link.members) member.end(evicted("a layer holds back messages of a view that is over"));
      this.#retire(link, link.next);
    }
    this.#advance();
    return moved;
  }

  /** Asks the log to remove the members who are done or out of reach. */
  tidy(): void {
    const last = this.links.at(-1);
    if (last === undefined || last.next !== undefined) return;
    const { name: group, members } = last.view;
    for (const { site, key } of members) {
      const stays = site !== this.site || last.members.some((member) => member.key === key && !member.done);
      if (!stays) this.host.propose({ type: "leave", group, site, key });
    }
    for (const site of sitesOf(last.view)) {
      if (site !== this.site && this.host.isDown(site)) this.host.propose({ type: "expel", group, site });
    }
  }

  #open(link: Link): Epoch {
    const epoch = new Epoch(link.view, this.site, this.host, {
      behind: () => link.members.some((member) => !member.ended && member.receiver.behind),
      deliver: ({ from, data }) => {
        if (link !== this.links[0]) this.#advance();
        if (link === this.links[0]) deliver(link, { type: "message", from, data });
        else link.held.push({ type: "message", from, data });
      },
      evict: (reason) => {
        for (const member of link.members) member.end(evicted(reason));
      },
    });
    if (link.next !== undefined) epoch.end();
    for (const envelope of link.early.splice(0)) epoch.ordered(envelope);
    return epoch;
  }

  /** The members take turns to go first, so that a busy one cannot use up every window. */
  #admit({ members, held }: Link, epoch: Epoch): boolean {
    if (held.length > 0 || !members.some((member) => member.waiting)) return false;
    const roomBytes = epoch.roomBytes;
    let bytes = 0;
    for (let offset = 0; offset < members.length && bytes < roomBytes; offset++) {
      const member = members[(this.#turn + offset) % members.length];
      bytes += member?.drain(roomBytes - bytes, (data) => epoch.send(member.name, data)) ?? 0;
    }
    if (bytes > 0) this.#turn++;
    return bytes > 0;
  }

  #advance(): void {
    for (let first = this.links[0]; first?.next && first.epoch?.drained; first = this.links[0]) {
      this.#retire(first, first.next);
    }
  }

  #retire({ view, members }: Link, next: View): void {
    this.links.shift();
    this.retired(view);
    for (const member of members) {
      if (next.members.some(({ site, key }) => site === this.site && key === member.key)) continue;
      if (member.done) member.end();
      else if (next.destroyed)
        member.end(new GroupError(Code.notFound, `group ${JSON.stringify(view.name)} was destroyed`));
      else member.end(evicted("the other replicas lost contact with the one that it joined through"));
    }
    if (this.links[0]) this.#releaseHeld(this.links[0]);
  }

  #releaseHeld(link: Link): void {
    for (const event of link.held.splice(0)) deliver(link, event);
  }
}

function deliver({ members }: Link, event: GroupEvent): void {
  for (const member of members) if (!member.ended) member.receiver.deliver(event);
}
