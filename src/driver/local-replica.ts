import { EventEmitter } from "node:events";
import type { Logger } from "pino";
import { encode } from "../base/codec.js";
import type { Config, ReplicaConfig } from "../config/schema.js";
import { ADMIN_PRIORITY, BACKGROUND_PRIORITY, type Request } from "../scheduling/decision.js";
import type { Service } from "../service/load-service.js";
import type { StateView } from "../state/state-view.js";
import type { DataDirectory } from "../storage/data-directory.js";
import { PeerNetwork } from "../transport/peer-network.js";
import type { Tls } from "../transport/tls.js";
import { AdminError, positionOf } from "../wire/admin.js";
import { type Call, Code, callCodec, type Reply, success, unplaced } from "../wire/call.js";
import type { Trace } from "./calls.js";
import type { Driver } from "./driver.js";
import type { Incarnation } from "./incarnation.js";
import { type PeerMessage, peerMessageCodec } from "./peer-message.js";
import type { DriverEvent } from "./ports.js";
import type { ReadOptions } from "./reads.js";
import { stopping } from "./refusals.js";

export interface ReplicaParts {
  readonly config: Config;
  readonly self: ReplicaConfig;
  readonly service: Service;
  readonly directory: DataDirectory;
  readonly tls: Tls | undefined;
  readonly logger: Logger;
}

interface ReplicaEvents {
  /** One has begun, or with undefined, has ended. */
  incarnation: [incarnation: Incarnation | undefined];
  /** Listeners run inside the driver: they must be quick, and what they throw stops the replica. */
  driver: [event: DriverEvent];
  committed: [position: number];
  extension: [from: string, channel: string, data: Buffer];
  /** A peer has named the lineage of its data. */
  lineage: [lineage: string, from: string];
}

interface FeatureGauge {
  readonly name: string;
  readonly help: string;
  readonly label: string;
  /** By the value of the label. */
  read(): Readonly<Record<string, number>>;
}

export interface Ordered extends Reply {
  readonly trace?: Trace;
}

const GRACE_MS = 500;
const BACKGROUND_PROMOTION_MS = 10_000;

/** The replica in this process, as the server and the features see it. It outlives its incarnations. */
export class LocalReplica extends EventEmitter<ReplicaEvents> implements ReplicaParts {
  readonly config: Config;
  readonly self: ReplicaConfig;
  readonly service: Service;
  readonly directory: DataDirectory;
  readonly tls: Tls | undefined;
  readonly logger: Logger;
  readonly network: PeerNetwork<PeerMessage>;
  /** What an operator must know, and neither readiness nor progress shows. `status` and the console list it. */
  readonly problems = new Map<string, string>();
  /** What features add to the metrics. */
  readonly gauges: FeatureGauge[] = [];
  /** Undefined while the replica is being repaired. */
  incarnation: Incarnation | undefined;
  /** As the last incarnation left them. A replica under repair has no other way to know them. */
  lastMembers: readonly ReplicaConfig[] = [];
  protected readonly cleanUps: (() => unknown)[] = [];

  constructor({ config, self, service, directory, tls, logger }: ReplicaParts) {
    super();
    this.config = config;
    this.self = self;
    this.service = service;
    this.directory = directory;
    this.tls = tls;
    this.logger = logger;
    const needsProtocol2 = (): boolean => this.driver?.schedule.protocol2 === true;
    const identity = { cluster: config.cluster, id: self.id, peerAddress: self.peerAddress, tls, needsProtocol2 };
    const events = {
      addressesOf: (peer: string): string[] => this.peers().flatMap((p) => (p.id === peer ? [p.peerAddress] : [])),
      received: (from: string, messages: readonly PeerMessage[]): void => this.#received(from, messages),
      connected: (peer: string): void => this.guard(() => this.driver?.connected(peer)),
      disconnected: (peer: string): void => this.guard(() => this.driver?.disconnected(peer)),
    };
    this.network = new PeerNetwork(identity, peerMessageCodec, events, logger);
    this.setMaxListeners(64);
  }

  get driver(): Driver | undefined {
    return this.incarnation?.driver;
  }

  /** As of the last commit. */
  get state(): StateView | undefined {
    return this.incarnation?.state;
  }

  get coordinates(): boolean {
    return this.driver?.coordinator === this.self.id;
  }

  /** The other replicas according to the log, then according to the configuration. An id may be there twice. */
  peers(): ReplicaConfig[] {
    return [...(this.driver?.members ?? this.lastMembers), ...this.config.replicas].filter(
      ({ id }) => id !== this.self.id,
    );
  }

  /** Whatever `action` throws is a fault of this replica. It does not run during a repair. */
  guard<T>(action: () => T): T | undefined {
    return this.incarnation?.guard(action);
  }

  /** Actions run last to first when the replica stops. */
  onClose(action: () => unknown): void {
    this.cleanUps.push(action);
  }

  /** To every other member, unless some are named. It may be lost. Their "extension" event hears it. */
  tell(channel: string, data: Buffer, peers: Iterable<string> = this.driver?.members.map(({ id }) => id) ?? []): void {
    // Any message counts as a sign of life, which a replica under repair must not give.
    if (this.incarnation === undefined) return;
    for (const peer of peers) if (peer !== this.self.id) this.network.send(peer, { type: "extension", channel, data });
  }

  /** Orders a request of our own. It goes before all callers' unless `fields` say otherwise. Never rejects. */
  order(call: Call, fields: Partial<Request> & Pick<Request, "timeoutMs">): Promise<Ordered> {
    const request: Request = {
      type: "request",
      priority: ADMIN_PRIORITY,
      rank: 0,
      clientId: "",
      promoteAfterMs: 0,
      promoteAfterDisplacements: 0,
      body: encode(callCodec, call),
      ...fields,
    };
    return this.#ask(request.priority, ({ calls }, answer) =>
      calls.order(request, { graceMs: GRACE_MS, await: "reply" }, (reply, trace) => answer({ ...reply, trace })),
    );
  }

  /** Orders a request of our own on behalf of a caller: as urgent as that one's, and under the same guard. */
  orderAt(priority: number, call: Call, timeoutMs: number): Promise<Ordered> {
    const { afterMs: promoteAfterMs = 0, afterDisplacements = 0 } = this.config.starvationGuard ?? {};
    return this.order(call, { priority, timeoutMs, promoteAfterMs, promoteAfterDisplacements: afterDisplacements });
  }

  /** It waits behind every caller, and interrupts one only if the group has been busy for `promoteAfterMs`. */
  orderInBackground(call: Call, promoteAfterMs: number = BACKGROUND_PROMOTION_MS): Promise<Reply> {
    return this.order(call, { priority: BACKGROUND_PRIORITY, promoteAfterMs, timeoutMs: 4 * promoteAfterMs });
  }

  /** Resolves once `state` holds everything that any replica had answered before this call. Never rejects. */
  catchUp(timeoutMs: number, priority: number = ADMIN_PRIORITY): Promise<Reply> {
    const run: ReadOptions["run"] = (done) => {
      done(success());
      return () => {};
    };
    return this.#ask(priority, ({ reads }, answer) => reads.read({ priority, timeoutMs, run }, answer));
  }

  /** For an admin call: the state, caught up. */
  async currentState(timeoutMs: number): Promise<StateView> {
    positionOf(await this.catchUp(timeoutMs));
    if (this.state !== undefined) return this.state;
    throw new AdminError(Code.unavailable, "the replica is repairing itself");
  }

  async #ask(priority: number, ask: (driver: Driver, answer: (reply: Ordered) => void) => void): Promise<Ordered> {
    const { driver } = this;
    return driver?.ended === false
      ? new Promise((answer) => ask(driver, answer))
      : unplaced(stopping("not-run"), priority);
  }

  #received(from: string, unscreened: readonly PeerMessage[]): void {
    const { driver } = this;
    if (driver === undefined) return;
    this.guard(() => {
      const messages = screened(driver, from, unscreened);
      for (const message of messages) if (message.type === "heartbeat") this.emit("lineage", message.lineage, from);
      driver.receive(from, messages);
      for (const message of messages) {
        if (message.type === "extension") this.emit("extension", from, message.channel, message.data);
      }
    });
  }
}

/**
 * What the driver may hear of these messages. A replica that is in touch knows every member. Anyone else may only ask for the
 * log, to learn whether it is one, and is believed in nothing that could move this replica's round or its log.
 */
function screened(driver: Driver, from: string, messages: readonly PeerMessage[]): readonly PeerMessage[] {
  if (driver.schedule.member(from) !== undefined || !driver.inTouch) return messages;
  const atMostOurs = (decided: number): number => Math.min(decided, driver.consensus.decided);
  return messages.flatMap((message): PeerMessage[] => {
    if (message.type === "heartbeat") {
      const { status, echo } = message;
      const progress = { round: 0, decided: atMostOurs(status.decided), logged: 0 };
      const claims = { voting: false, fit: false, stalled: false };
      return [{ ...message, status: { ...status, ...progress, ...claims }, echo: { ...echo, round: 0, logged: 0 } }];
    }
    if (message.type !== "consensus" || message.message.body.type !== "fetch") return [];
    return [{ ...message, message: { ...message.message, round: 0, decided: atMostOurs(message.message.decided) } }];
  });
}
