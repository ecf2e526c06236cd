import { ByNumber } from "../base/by-number.js";
import { LIMITS } from "../base/limits.js";
import { timerDelay } from "../base/timer-delay.js";
import type { Hello } from "../wire/frames.js";
import type { Credentials } from "./attempt.js";
import type { Origin } from "./channel-origin.js";
import { choose, explainOutage } from "./failover.js";
import { Link, type LinkOwner, TICK_MS } from "./link.js";

/** Open streams keep the process alive, so they end this long after the last call. */
const IDLE_TICKS = 500 / TICK_MS;
/** Each expiry looks at every open call, so expiries that lie close together share one look. */
const EXPIRY_GAP_MS = 5;

/** A call that has not been answered. */
export interface OpenCall {
  readonly deadline: number;
  /** The usable replicas have changed. */
  advance(): void;
  expire(): void;
  abort(cause: string): void;
}

/** The replicas as one client sees them, and the calls that it has open with them. */
export class Group implements LinkOwner {
  /** The methods that are safe to retry. */
  readonly replicated = new Set<string>();
  /** The server streams that a replica has called watches. */
  readonly watches = new Set<string>();
  target: Link | undefined;
  readonly #links = new Map<string, Link>();
  readonly #calls = new ByNumber<OpenCall>();
  #cluster: string | undefined;
  /** The latest caller, in whose name streams are opened. Present while the group is awake. */
  #caller: Credentials | undefined;
  #ticker: NodeJS.Timeout | undefined;
  #idleTicks = 0;
  #expiry: NodeJS.Timeout | undefined;
  #expiresAt = Number.POSITIVE_INFINITY;

  constructor(private readonly origin: Origin) {
    for (const address of origin.addresses) this.#link(address);
  }

  get openCalls(): number {
    return this.#calls.size;
  }

  /** Why no call can be sent, if that is known to be so. */
  get outage(): string | undefined {
    return this.target ? undefined : explainOutage([...this.#links.values()]);
  }

  /** Returns the number by which the call is removed. */
  add(call: OpenCall, caller: Credentials): number {
    this.#caller = caller;
    this.#idleTicks = 0;
    this.#watch(call.deadline);
    if (this.#ticker === undefined) {
      this.#ticker = setInterval(() => this.#tick(), TICK_MS);
      for (const link of this.#links.values()) link.open(caller);
    }
    return this.#calls.add(call);
  }

  remove(number: number): void {
    this.#calls.take(number);
  }

  /** One timer serves the deadlines of all calls. */
  #watch(deadline: number): void {
    if (deadline >= this.#expiresAt) return;
    this.#expiresAt = deadline;
    clearTimeout(this.#expiry);
    this.#expiry = setTimeout(() => this.#expire(), timerDelay(deadline - Date.now())).unref();
  }

  close(): void {
    this.#calls.each((call) => call.abort("the client interceptor was closed"));
    this.#rest();
    for (const link of this.#links.values()) link.close("the client interceptor was closed");
  }

  greeted({ cluster, methods }: Hello): string | undefined {
    this.#cluster ??= cluster;
    if (cluster !== this.#cluster) return `it belongs to the cluster ${JSON.stringify(cluster)}`;
    for (const path of methods) this.replicated.add(path);
    return undefined;
  }

  changed(): void {
    if (this.#caller === undefined) return;
    const links = [...this.#links.values()];
    const { usable, target } = choose(links, this.target);
    const moved = links.some((link) => link.usable !== usable.includes(link)) || target !== this.target;
    for (const link of links) link.usable = usable.includes(link);
    this.target = target;
    this.#followMembers(links, this.#caller);
    if (moved) this.#calls.each((call) => call.advance());
  }

  #link(address: string): Link {
    const link = this.#links.get(address) ?? new Link(address, this.origin, this);
    this.#links.set(address, link);
    return link;
  }

  /** Any replica may name a member, but only those that are ready are believed about who has left. */
  #followMembers(links: readonly Link[], caller: Credentials): void {
    const ready = links.filter((link) => link.usable && link.view);
    const views = (ready.length > 0 ? ready : links).map((link) => link.view?.replicas.slice(0, LIMITS.members) ?? []);
    const members = new Set(views.flat().map((replica) => replica.address));
    for (const address of members) {
      if (!this.#links.has(address) && isHostAndPort(address)) this.#link(address).open(caller);
    }
    if (ready.length === 0) return;
    for (const link of links) {
      if (link.usable || members.has(link.address) || this.origin.addresses.includes(link.address)) continue;
      if (this.#links.delete(link.address)) link.close("it has left the group");
    }
  }

  #tick(): void {
    this.#idleTicks = this.#calls.size > 0 ? 0 : this.#idleTicks + 1;
    if (this.#caller === undefined || this.#idleTicks >= IDLE_TICKS) {
      this.#rest();
      return;
    }
    for (const link of this.#links.values()) link.tick(this.#caller, this.target !== undefined);
    this.changed();
  }

  #rest(): void {
    clearInterval(this.#ticker);
    clearTimeout(this.#expiry);
    this.#ticker = undefined;
    this.#caller = undefined;
    this.#expiresAt = Number.POSITIVE_INFINITY;
    this.target = undefined;
    for (const link of this.#links.values()) {
      link.usable = false;
      link.rest();
    }
  }

  #expire(): void {
    const now = Date.now();
    let next = Number.POSITIVE_INFINITY;
    this.#expiresAt = next;
    this.#calls.each((call) => {
      if (call.deadline <= now) call.expire();
      else next = Math.min(next, call.deadline);
    });
    this.#watch(Math.max(next, now + EXPIRY_GAP_MS));
  }
}

/** A replica's word must not send the client to a local socket or to another resolver. */
function isHostAndPort(address: string): boolean {
  return /^(?!(?:unix|dns|ipv4|ipv6|xds):)(?:[\w.-]+|\[[\da-f:.]+\]):\d{1,5}$/i.test(address);
}
