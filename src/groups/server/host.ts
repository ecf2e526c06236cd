import { decode, encode, tryDecode } from "../../base/codec.js";
import type { Incarnation } from "../../driver/incarnation.js";
import type { LocalReplica } from "../../driver/local-replica.js";
import type { DriverEvent } from "../../driver/ports.js";
import { Stepper } from "../../driver/stepper.js";
import { ADMIN_PRIORITY } from "../../scheduling/decision.js";
import type { Released } from "../../scheduling/scheduler.js";
import { systemCall } from "../../state/system-methods.js";
import { Code, callCodec, type Reply, replyCodec } from "../../wire/call.js";
import { evicted } from "../errors.js";
import type { Layer, NamedLayer } from "../layer.js";
import { CHANNEL, type Envelope, envelopeCodec, type SiteHost } from "../ports.js";
import { Site, STEP_MS } from "../site/site.js";
import { Catalogue } from "../site/stack.js";
import { GROUPS, type GroupChange, groupChangeCodec, groupRecordCodec } from "../table.js";

const CHANGE_TIMEOUT_MS = 10_000;
/** A false suspicion costs members their places, so it must last this long. */
const GRACE_MS = 1000;
/** By then the others have gone on without this replica's members, who must not think that all is quiet. */
const ALONE_MS = 10_000;
/** It matters only while this replica has more to submit than fits one decision. */
const NOTICE_PRIORITY = 5;

export const replicaOfSite = (site: string): string => site.slice(0, site.lastIndexOf("/"));

/** Connects a site to one incarnation of the replica: to its links, its log and its detector. */
export class GroupHost implements SiteHost {
  readonly site: Site;
  readonly #catalogue: Catalogue;
  readonly #stepper = new Stepper(() => this.incarnation.guard(() => this.#step()));
  readonly #proposed = new Set<string>();
  readonly #suspicions = new Map<string, { readonly since: number; checkedAt: number }>();
  #aloneSince: number | undefined;

  constructor(
    private readonly replica: LocalReplica,
    readonly incarnation: Incarnation,
  ) {
    const { session } = incarnation.driver;
    this.#catalogue = new Catalogue(session.id, replica.service.module.groupLayers as Record<string, Layer>);
    this.site = new Site(`${session.origin}/${session.id}`, this);
    replica.on("driver", this.#observe).on("extension", this.#received);
    this.#stepper.start();
    void incarnation.ended.then(() => {
      replica.off("driver", this.#observe).off("extension", this.#received);
      this.#stepper.stop();
      this.site.endAll(evicted("its replica is stopping or repairing itself", Code.unavailable));
    });
  }

  wake(): void {
    this.#stepper.wake();
  }

  change(change: GroupChange, clientId = "", requestId = ""): Promise<Reply> {
    const call = { ...systemCall(GROUPS, groupChangeCodec, change), requestId };
    return this.replica.order(call, { timeoutMs: CHANGE_TIMEOUT_MS, clientId });
  }

  layers(stack: readonly string[]): readonly NamedLayer[] {
    return this.#catalogue.resolve(stack);
  }

  send(site: string, envelope: Envelope): void {
    const data = encode(envelopeCodec, envelope);
    this.replica.network.send(replicaOfSite(site), { type: "extension", channel: CHANNEL, data });
  }

  order(envelope: Envelope): void {
    const { session, host } = this.incarnation.driver;
    const data = encode(envelopeCodec, envelope);
    session.submit({ priority: NOTICE_PRIORITY, seal: () => ({ type: "notice", channel: CHANNEL, data }) });
    host.wake();
  }

  propose(change: GroupChange): void {
    const key = JSON.stringify(change);
    if (this.#proposed.has(key)) return;
    this.#proposed.add(key);
    void this.change(change).then(() => this.#proposed.delete(key));
  }

  isDown(site: string): boolean {
    if (this.#isOver(site)) return true;
    const replica = replicaOfSite(site);
    if (!this.inDoubt(site)) {
      this.#suspicions.delete(replica);
      return false;
    }
    const now = performance.now();
    let suspicion = this.#suspicions.get(replica);
    if (suspicion === undefined || now - suspicion.checkedAt > GRACE_MS) suspicion = { since: now, checkedAt: now };
    suspicion.checkedAt = now;
    this.#suspicions.set(replica, suspicion);
    return now - suspicion.since >= GRACE_MS;
  }

  /** Down, or about to be called so. A replica that is cut off itself doubts nobody. */
  inDoubt(site: string): boolean {
    const { driver } = this.incarnation;
    if (site === this.site.id) return false;
    if (this.#isOver(site)) return true;
    if (!driver.inTouch || !driver.suspects(replicaOfSite(site))) return false;
    const heard = driver.members.filter(({ id }) => id === driver.session.origin || !driver.suspects(id));
    return heard.length >= driver.roster.majority;
  }

  /** Its replica has been restarted or removed. */
  #isOver(site: string): boolean {
    const replica = replicaOfSite(site);
    return site !== `${replica}/${this.incarnation.driver.schedule.member(replica)?.session}`;
  }

  #step(): number | undefined {
    const now = performance.now();
    if (now - (this.#aloneSince ?? now) > ALONE_MS) {
      this.site.endAll(evicted("its replica has lost contact with the majority", Code.unavailable));
    }
    this.site.step(now);
    this.#aloneSince = this.incarnation.driver.inTouch || this.site.idle ? undefined : (this.#aloneSince ?? now);
    return this.site.idle ? undefined : STEP_MS;
  }

  readonly #received = (from: string, channel: string, data: Buffer): void => {
    if (channel !== CHANNEL) return;
    const envelope = tryDecode(envelopeCodec, data);
    if (envelope !== undefined) this.site.received(envelope);
    else this.replica.logger.warn(`replica ${from} sent a group message that cannot be read`);
    this.wake();
  };

  readonly #observe = (event: DriverEvent): void => {
    if (event.type === "released") for (const released of event.replies) this.#released(released);
    if (event.type !== "decided" || event.applied.notices.length === 0) return;
    this.incarnation.driver.outbox.whenDurable(() => {
      for (const { channel, data } of event.applied.notices) {
        if (channel === CHANNEL) this.site.ordered(decode(envelopeCodec, data));
      }
      this.wake();
    });
  };

  #released({ entry: { request }, reply }: Released): void {
    if (request.priority !== ADMIN_PRIORITY || decode(callCodec, request.body).method !== GROUPS) return;
    // A repeated request has the first one's position, so the site knows that it is no news.
    const { position, outcome } = decode(replyCodec, reply);
    for (const record of outcome.messages) this.site.decided({ ...decode(groupRecordCodec, record), serial: position });
    this.wake();
  }
}
