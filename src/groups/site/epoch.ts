import { messageOf } from "../../base/errors.js";
import { type NamedLayer, type Packet, weightOf } from "../layer.js";
import type { Envelope, SiteHost, View } from "../ports.js";
import { Stack } from "./stack.js";

const WINDOW_BYTES = 512 * 1024;
const ASK_AGAIN_MS = 100;

/** Back-pressure within one view: a site sends at most one window beyond what every other site has granted. */
class Credit {
  #sent = 0;
  #askedFor = 0;
  #askAgainAt = 0;
  readonly #granted: number[];
  /** Each site's request that has not been answered. */
  readonly #requests: number[];

  constructor(sites: number, self: number) {
    this.#requests = new Array(sites).fill(0);
    this.#granted = this.#requests.with(self, Number.POSITIVE_INFINITY);
  }

  get available(): number {
    return WINDOW_BYTES - Math.max(0, this.#sent - Math.min(...this.#granted));
  }

  spend(bytes: number): void {
    this.#sent += bytes;
  }

  read({ from, ask, grant }: Envelope): void {
    this.#granted[from] = Math.max(this.#granted[from] ?? 0, grant);
    this.#requests[from] = Math.max(this.#requests[from] ?? 0, ask);
  }

  /** What to ask of every site now, or 0. */
  ask(nowMs: number): number {
    const again = nowMs >= this.#askAgainAt && this.available <= 0;
    if (!again && this.#sent - this.#askedFor < WINDOW_BYTES / 4) return 0;
    this.#askAgainAt = nowMs + ASK_AGAIN_MS;
    this.#askedFor = this.#sent;
    return this.#sent;
  }

  /** What to grant a site now, or 0. */
  grant(site: number, hasRoom: () => boolean): number {
    const request = this.#requests[site] ?? 0;
    if (request === 0 || !hasRoom()) return 0;
    this.#requests[site] = 0;
    return request;
  }
}

/** The members of one view at this site. */
export interface Audience {
  behind(): boolean;
  deliver(packet: Packet): void;
  evict(reason: string): void;
}

const BACKLOG_BYTES = 1024 * 1024;
const ENVELOPE_BYTES = 1024 * 1024;
/** For a site that is up and still does not finish. */
const FINISH_MS = 10_000;

export const sitesOf = (view: View): string[] => [...new Set(view.members.map(({ site }) => site))];

/**
 * One view at one site. When the view ends, each site stops listening to its links, puts in the log whatever another
 * might lack, and says there that it has finished. The view closes at the point in the log where every site has
 * finished or been given up on. So all sites but the latter have received the same packets.
 */
export class Epoch {
  readonly #sites: readonly string[];
  readonly #self: number;
  readonly #stack: Stack;
  readonly #credit: Credit;
  readonly #unfinished: Set<number>;
  readonly #givenUp = new Set<number>();
  readonly #toSites: Packet[][];
  #toSelf: Packet[] = [];
  #toLog: Packet[] = [];
  #finishedToLog: number[] = [];
  #ending = false;
  #flushedAt: number | undefined;

  constructor(
    private readonly view: View,
    site: string,
    private readonly host: SiteHost,
    private readonly audience: Audience,
  ) {
    this.#sites = sitesOf(view);
    this.#self = this.#sites.indexOf(site);
    this.#credit = new Credit(this.#sites.length, this.#self);
    this.#unfinished = new Set(this.#sites.keys());
    this.#toSites = this.#sites.map(() => []);
    this.#stack = new Stack(this.#layers(), {
      self: this.#self,
      sites: this.#sites.length,
      transmit: (route, packet) => this.#transmit(route, packet),
      deliver: (packet) => audience.deliver(packet),
      failed: (reason) => audience.evict(reason),
    });
  }

  get closed(): boolean {
    return this.#unfinished.size === 0;
  }

  /** Closed, and its last message has been delivered. */
  get drained(): boolean {
    return this.closed && this.#stack.backlog() === 0;
  }

  /** How much may be sent now. */
  get roomBytes(): number {
    return this.#ending || !this.#hasRoom() ? 0 : this.#credit.available;
  }

  get #silent(): boolean {
    return this.#flushedAt !== undefined || this.closed;
  }

  send(from: string, data: Buffer): void {
    this.#credit.spend(weightOf({ data }));
    this.#stack.send(from, data);
  }

  end(): void {
    this.#ending = true;
  }

  received(envelope: Envelope): void {
    if (this.#silent) return;
    this.#credit.read(envelope);
    for (const packet of envelope.packets) this.#stack.receive(packet);
  }

  ordered({ from, packets, finished }: Envelope): void {
    if (this.closed) return;
    for (const packet of packets) this.#stack.receive(packet);
    for (const site of finished) {
      this.#ending = true;
      if (this.#unfinished.delete(site) && site === this.#self && from !== site) {
        this.audience.evict("the other replicas gave up waiting for the one that it joined through");
      }
    }
    if (this.closed) this.#stack.close();
  }

  /** Returns whether this site sent itself something, which calls for another step. */
  step(nowMs: number): boolean {
    this.#stack.step(nowMs);
    const own = this.#toSelf;
    if (own.length > 0) {
      this.#toSelf = [];
      if (!this.closed) for (const packet of own) this.#stack.receive(packet);
    } else if (this.#ending && !this.closed) this.#finish(nowMs);
    return own.length > 0;
  }

  /** Sends what the steps have gathered. */
  post(nowMs: number): void {
    if (this.closed) return;
    const ask = this.#silent ? 0 : this.#credit.ask(nowMs);
    for (const [index, site] of this.#sites.entries()) {
      if (index === this.#self) continue;
      const packets = this.#toSites[index] ?? [];
      const grant = this.#credit.grant(index, this.#hasRoom);
      if (packets.length + ask + grant === 0) continue;
      this.#toSites[index] = [];
      for (const envelope of this.#pack(packets, [], { ask, grant })) this.host.send(site, envelope);
    }
    if (this.#toLog.length + this.#finishedToLog.length === 0) return;
    for (const envelope of this.#pack(this.#toLog, this.#sites, { finished: this.#finishedToLog })) {
      this.host.order(envelope);
    }
    this.#toLog = [];
    this.#finishedToLog = [];
  }

  readonly #hasRoom = (): boolean => this.#stack.backlog() < BACKLOG_BYTES && !this.audience.behind();

  #layers(): readonly NamedLayer[] {
    try {
      return this.host.layers(this.view.stack);
    } catch (error) {
      this.audience.evict(messageOf(error));
      return [];
    }
  }

  #transmit(route: number | "all" | "log", packet: Packet): void {
    if (this.#silent) return;
    if (route === "log") this.#toLog.push(packet);
    else if (route !== "all") this.#toSites[route]?.push(packet);
    else
      for (const [site, packets] of this.#toSites.entries())
        (site === this.#self ? this.#toSelf : packets).push(packet);
  }

  #finish(nowMs: number): void {
    if (this.#flushedAt === undefined) {
      this.#stack.flush();
      this.#flushedAt = nowMs;
      this.#finishedToLog.push(this.#self);
    }
    // While its own word is not in the log, the delay is this site's or the log's, and no other's.
    if (this.#unfinished.has(this.#self)) this.#flushedAt = nowMs;
    const late = nowMs - this.#flushedAt >= FINISH_MS;
    for (const [index, site] of this.#sites.entries()) {
      if (index === this.#self || !this.#unfinished.has(index) || this.#givenUp.has(index)) continue;
      if (!late && !this.host.isDown(site)) continue;
      this.#givenUp.add(index);
      this.#finishedToLog.push(index);
    }
  }

  /** Envelopes of a bounded size. The last one carries `news`. */
  #pack(all: readonly Packet[], to: readonly string[], news: Partial<Envelope>): Envelope[] {
    const blank = { serial: this.view.serial, from: this.#self, ask: 0, grant: 0, to, finished: [] };
    const envelopes: Envelope[] = [];
    let first = 0;
    let bytes = 0;
    for (const [index, packet] of all.entries()) {
      if (bytes >= ENVELOPE_BYTES) {
        envelopes.push({ ...blank, packets: all.slice(first, index) });
        first = index;
        bytes = 0;
      }
      bytes += weightOf(packet);
    }
    return [...envelopes, { ...blank, ...news, packets: all.slice(first) }];
  }
}
