import { Code } from "../../wire/call.js";
import { evicted, GroupError } from "../errors.js";
import type { Envelope, GroupEvent, SiteHost, View } from "../ports.js";
import { Epoch, sitesOf } from "./epoch.js";
import type { LocalMember } from "./local-member.js";

/** A view that this site is in. */
export interface LocalView {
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
  readonly views: LocalView[] = [];
  #turn = 0;

  constructor(
    private readonly site: string,
    private readonly host: SiteHost,
    private readonly retired: (view: View) => void,
  ) {}

  /** Takes the group's next view. `local` is absent when this site is not in it. */
  decided(view: View, local: LocalView | undefined): void {
    const last = this.views.at(-1);
    if (last !== undefined) last.next ??= view;
    last?.epoch?.end();
    if (local === undefined) return;
    local.held.push({ type: "view", id: view.view, members: view.members.map(({ name }) => name) });
    this.views.push(local);
    if (last === undefined) this.#releaseHeld(local);
  }

  /** Returns whether another step might do more. */
  step(nowMs: number): boolean {
    let moved = false;
    for (const local of [...this.views]) {
      local.epoch ??= this.#open(local);
      const { epoch } = local;
      this.#admit(local, epoch);
      if (epoch.step(nowMs) || this.#admit(local, epoch)) moved = true;
      if (!epoch.closed) break;
      local.closedAt ??= nowMs;
      if (nowMs - local.closedAt < DRAIN_MS || local !== this.views[0] || local.next === undefined) continue;
      for (const member of local.members) member.end(evicted("a layer holds back messages of a view that is over"));
      this.#retire(local, local.next);
    }
    this.#advance();
    return moved;
  }

  /** Asks the log to remove the members who are done or out of reach. */
  tidy(): void {
    const last = this.views.at(-1);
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

  #open(local: LocalView): Epoch {
    const epoch = new Epoch(local.view, this.site, this.host, {
      behind: () => local.members.some((member) => !member.ended && member.receiver.behind),
      deliver: ({ from, data }) => {
        this.#advance(local);
        if (local === this.views[0]) deliver(local, { type: "message", from, data });
        else local.held.push({ type: "message", from, data });
      },
      evict: (reason) => {
        for (const member of local.members) member.end(evicted(reason));
      },
    });
    if (local.next !== undefined) epoch.end();
    for (const envelope of local.early.splice(0)) epoch.ordered(envelope);
    return epoch;
  }

  /** The members take turns to go first, so that a busy one cannot use up every window. */
  #admit({ members, held }: LocalView, epoch: Epoch): boolean {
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

  /** A view that is delivering its last message already looks drained, so it must not be passed. */
  #advance(delivering?: LocalView): void {
    for (
      let first = this.views[0];
      first !== delivering && first?.next && first.epoch?.drained;
      first = this.views[0]
    ) {
      this.#retire(first, first.next);
    }
  }

  #retire({ view, members }: LocalView, next: View): void {
    this.views.shift();
    this.retired(view);
    for (const member of members) {
      if (next.members.some(({ site, key }) => site === this.site && key === member.key)) continue;
      if (member.done) member.end();
      else if (next.destroyed)
        member.end(new GroupError(Code.notFound, `group ${JSON.stringify(view.name)} was destroyed`));
      else member.end(evicted("the other replicas lost contact with the one that it joined through"));
    }
    if (this.views[0]) this.#releaseHeld(this.views[0]);
  }

  #releaseHeld(local: LocalView): void {
    for (const event of local.held.splice(0)) deliver(local, event);
  }
}

function deliver({ members }: LocalView, event: GroupEvent): void {
  for (const member of members) if (!member.ended) member.receiver.deliver(event);
}
