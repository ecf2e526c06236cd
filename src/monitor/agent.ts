import { chmodSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { destination, type Logger, pino } from "pino";
import { messageOf, present, UserError } from "../base/errors.js";
import { suggest } from "../config/problems.js";
import { Election } from "../detection/election.js";
import { TIMEOUTS, type TimeoutFactory } from "../detection/timeout.js";
import * as api from "./api.js";
import { Channel } from "./channel.js";
import { agentOf, folderOf, type MonitorConfig, socketOf } from "./config.js";
import type { Entity } from "./domain/directory.js";
import { Domain } from "./domain/domain.js";
import type { Message } from "./messages.js";
import { Notifier } from "./notifier.js";
import { monotonicMs } from "./processes.js";
import { Registry } from "./registry.js";
import { serveApi } from "./server.js";
import { StateFile } from "./state-file.js";
import { SuspectGroup } from "./suspect-group.js";
import { Targets } from "./targets.js";
import { Watchdog } from "./watchdog.js";

export interface AgentOptions {
  /** Detectors of your own, which targets can then name. */
  readonly detectors?: Readonly<Record<string, TimeoutFactory>>;
  readonly log?: Logger;
}

/** A call waits twice at most, and must answer before its caller gives up. */
const LONGEST_WAIT_MS = 10_000;

/** Runs this host's agent, and serves its gRPC API. Closing it ends the processes that it fences. */
export async function startAgent(config: MonitorConfig, id: string, options: AgentOptions = {}): Promise<api.Monitor> {
  if (process.platform !== "linux") throw new UserError("the monitoring agent needs Linux");
  const socket = socketOf(config, id);
  const log = options.log ?? pino({ base: { agent: id } }, destination({ dest: 2, sync: false, maxLength: 1 << 20 }));
  const detectors = new Map([...TIMEOUTS, ...Object.entries(options.detectors ?? {})]);
  const channel = new Channel(config, id, log);
  let agent: Agent | undefined;
  try {
    await channel.bind();
    agent = new Agent(config, id, channel, detectors, log);
    await agent.start(socket);
    return agent;
  } catch (error) {
    await (agent ?? channel).close();
    throw error;
  }
}

/** Whoever can enter the folder can use the API, and so run commands as this user. */
function makePrivateFolder(folder: string): void {
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    chmodSync(folder, 0o700);
  } catch (error) {
    throw new UserError(`cannot use the data folder: ${messageOf(error)}`);
  }
}

/** Drives the pure parts in src/detection with one channel and one timer. */
class Agent implements api.Monitor {
  readonly #peers: readonly string[];
  readonly #file: StateFile;
  readonly #watchdog: Watchdog;
  readonly #registry: Registry;
  readonly #notifier: Notifier;
  readonly #domain: Domain;
  readonly #targets: Targets;
  readonly #election: Election;
  readonly #group: SuspectGroup;
  #elected: string | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isStepPending = false;
  #stopServing: (() => Promise<void>) | undefined;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly config: MonitorConfig,
    private readonly id: string,
    private readonly channel: Channel,
    private readonly detectors: ReadonlyMap<string, TimeoutFactory>,
    private readonly log: Logger,
  ) {
    const folder = folderOf(config, id);
    makePrivateFolder(folder);
    const hosts = config.agents.map((agent) => agent.id);
    this.#peers = hosts.filter((host) => host !== id);
    this.#file = new StateFile(join(folder, "state.json"));
    this.#notifier = new Notifier(this.#file, log);
    this.#watchdog = new Watchdog(config.leaseMs, () => {
      log.error("lost the watchdog; ending the fenced processes and starting another");
      this.#domain.dropLease(monotonicMs());
    });
    this.#registry = new Registry(config, folder, this.#file, this.#watchdog);
    const send = (to: string, message: Message): void => channel.send(to, message);
    const now = monotonicMs();
    const { epoch, firstStartedAt } = this.#file.state;
    this.#domain = new Domain(
      { ...config, id, hosts, firstSession: epoch },
      {
        send,
        emit: (event) => this.#notifier.publish(event),
        beats: (time) => this.#registry.beats(time),
        table: () => this.#registry.table,
        renew: (until) => this.#watchdog.renew(until),
        fence: () => this.#registry.fence(),
      },
      now,
    );
    this.#targets = new Targets(detectors, {
      send,
      changed: (entity, type) => this.#notifier.publish({ type, entity }),
    });
    this.#election = new Election({ ...config.election, id, ageMs: Math.max(0, Date.now() - firstStartedAt) }, now);
    this.#group = new SuspectGroup(
      {
        id,
        members: hosts,
        epoch,
        periodMs: config.periodMs,
        file: join(folder, "suspects.json"),
        opinion: () => ({
          suspected: this.#targets.inState("suspected"),
          alive: [id, ...this.#targets.inState("alive")],
        }),
        send,
        emit: (event) => this.#notifier.publish(event),
        failedToStore: (error) => log.error({ cause: messageOf(error) }, "cannot store the agreed suspect list"),
      },
      now,
    );
  }

  async start(socket: string): Promise<void> {
    this.#requireDetector(this.config.targets.detector);
    await this.#file.written();
    await this.#watchdog.start();
    this.#stopServing = await serveApi(socket, this);
    this.channel.open(this.#file.state.epoch, {
      receive: (from, message) => this.#receive(from, message),
      restarted: (peer) => {
        this.#domain.restarted(peer);
        this.#targets.restarted(peer);
      },
    });
    for (const id of this.#peers) this.#targets.set(id, this.config.targets, monotonicMs());
    this.#stepSoon();
  }

  async status(): Promise<api.AgentStatus> {
    const now = monotonicMs();
    return {
      id: this.id,
      holdsLease: this.#domain.holdsLease(now),
      watchdogPid: this.#watchdog.isReady ? this.#watchdog.pid : undefined,
      members: this.#domain.members(now),
      elected: this.#elected,
      suspects: this.#group.suspects,
      entities: this.#domain.entities(now),
      notified: this.#notifier.rules,
      targets: [...this.#targets.all].map(([id, target]) => ({
        id,
        ...target.settings,
        state: target.state(now),
        route: this.channel.routeTo(id),
        loss: target.link.loss,
        variance: target.link.variance,
        qualities: target.qualities,
      })),
    };
  }

  async register(registration: api.Registration): Promise<Entity> {
    const request = api.checked(api.registrationSchema, registration);
    const canFence = (): boolean => this.#domain.holdsLease(monotonicMs()) && this.#watchdog.isReady;
    // Waits only if it must: an agent that has just started needs a few periods to get its lease.
    if (request.fence && !canFence()) await this.#waitUntil(canFence);
    if (request.fence && !canFence()) {
      throw new UserError(
        `agent ${this.id} holds no lease, so it cannot fence; a majority of agents must be reachable`,
      );
    }
    if (this.#closing) throw new UserError(`agent ${this.id} is stopping`);
    await this.#registry.add(request);
    const { version } = this.#registry.table;
    const entity = this.#domain.entities(monotonicMs()).find(({ id }) => id === `${this.id}/${request.name}`);
    await this.#waitUntil(() => this.#domain.hasAnnounced(version, monotonicMs()));
    await this.#file.written();
    return present(entity, "the entity just registered");
  }

  async unregister(name: string): Promise<void> {
    this.#registry.remove(name);
    const { version } = this.#registry.table;
    await this.#waitUntil(() => this.#domain.hasAnnounced(version, monotonicMs()) && !this.#registry.isLeaving(name));
    await this.#file.written();
    if (!this.#registry.isLeaving(name)) return;
    throw new UserError(`${name} is removed, but stays fenced until every agent has heard so, and one is out of reach`);
  }

  async addNotified(notified: api.Notified): Promise<void> {
    this.#notifier.add(this.#withKnownHost(api.checked(api.notifiedSchema, notified)));
    await this.#file.written();
  }

  async removeNotified(name: string): Promise<void> {
    this.#notifier.remove(name);
    await this.#file.written();
  }

  async subscribe(filter: api.EventFilter = {}): Promise<api.Subscription> {
    return this.#notifier.subscribe(this.#withKnownHost(api.checked(api.filterSchema, filter)));
  }

  async setTarget(change: api.TargetChange): Promise<void> {
    const { id, ...given } = api.checked(api.targetSchema, change);
    if (agentOf(this.config, id).id === this.id) throw new UserError("an agent cannot be its own target");
    const old = this.#targets.all.get(id)?.settings ?? this.config.targets;
    const { style = old.style, detector = old.detector, periodMs = old.periodMs, marginMs = old.marginMs } = given;
    this.#requireDetector(detector);
    this.#targets.set(id, { style, detector, periodMs, marginMs }, monotonicMs());
    this.#stepSoon();
  }

  async removeTarget(id: string): Promise<void> {
    if (!this.#targets.remove(id)) throw new UserError(`${id} is not a target of this agent`);
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    clearTimeout(this.#timer);
    this.#registry.fence();
    this.#watchdog.stop();
    await this.#waitUntil(() => this.#registry.sweep());
    this.#domain.leave(monotonicMs());
    this.#notifier.close();
    await this.#stopServing?.();
    await Promise.allSettled([this.#group.close(), this.#file.written()]);
    await this.channel.close();
  }

  #requireDetector(name: string): void {
    if (this.detectors.has(name)) return;
    throw new UserError(`there is no detector ${JSON.stringify(name)}; ${suggest(name, [...this.detectors.keys()])}`);
  }

  /** A filter on "web" in place of "a/web" would never match, and a standby would never take over. */
  #withKnownHost<T extends api.EventFilter>(filter: T): T {
    const [host = this.id] = filter.entity?.split("/") ?? [];
    if (host === this.id || this.#peers.includes(host)) return filter;
    throw new UserError(`${JSON.stringify(filter.entity)} is not of this domain; write AGENT or AGENT/NAME`);
  }

  /** Gives up after a lease, by when any host that could hold it up counts as out of reach. */
  async #waitUntil(isDone: () => boolean): Promise<void> {
    const deadline = monotonicMs() + Math.min(this.config.leaseMs + this.config.periodMs, LONGEST_WAIT_MS);
    while (!isDone() && monotonicMs() < deadline) await sleep(10);
  }

  #receive(from: string, message: Message): void {
    if (this.#closing) return;
    const now = monotonicMs();
    if (message.type === "slot") this.#domain.receive(from, message, now);
    else if (message.type === "leader") this.#election.receive(from, message, now);
    else if (message.type === "agree" || message.type === "standing") this.#group.receive(from, message, now);
    else this.#targets.receive(from, message, now);
    this.#stepSoon();
  }

  /** After a pause, timers fire before waiting packets are read. Judging then would suspect everyone. */
  #stepSoon(): void {
    if (this.#isStepPending) return;
    this.#isStepPending = true;
    setImmediate(() => {
      this.#isStepPending = false;
      if (!this.#closing) this.#step(monotonicMs());
    });
  }

  #step(now: number): void {
    const lateMs = Math.round(now - this.#domain.dueAt);
    if (lateMs > this.config.guardMs)
      this.log.warn({ lateMs }, "the agent was kept from running, which can cost its lease");
    this.#watchdog.check(now);
    this.#domain.tick(now);
    this.#targets.tick(now);
    this.#elect(now);
    this.#group.tick(now);
    this.#registry.release(this.#domain.tableHeldByAll);
    const dueAt = Math.min(this.#domain.dueAt, this.#targets.dueAt(now), this.#election.dueAt);
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#stepSoon(), Math.max(1, Math.ceil(dueAt - monotonicMs())));
  }

  #elect(now: number): void {
    const beat = this.#election.tick(now);
    if (beat) for (const peer of this.#peers) this.channel.send(peer, { type: "leader", ...beat });
    const { leader } = this.#election;
    if (leader === undefined || leader === this.#elected) return;
    this.#elected = leader;
    this.#notifier.publish({ type: "elected", entity: leader });
  }
}
