import { EventEmitter } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { messageOf, UserError } from "../base/errors.js";
import type { Config, ReplicaConfig } from "../config/config.js";
import { Attempts, StuckError } from "../driver/crash-loops.js";
import { type Ending, Run, UnusableStateError } from "../driver/incarnation.js";
import { screened } from "../driver/non-members.js";
import { type PeerMessage, peerMessageCodec } from "../driver/peer-message.js";
import type { DriverEvent, Halt } from "../driver/ports.js";
import { detectorFor, driverSettings } from "../driver/settings.js";
import { CorruptStateError } from "../execution/start.js";
import type { Service } from "../service/load-service.js";
import { statePosition } from "../state/state-view.js";
import { type DataDirectory, lastStateIn } from "../storage/data-directory.js";
import { epochOf, latestRefounding, noteRefounding, type Refounding } from "../storage/lineage.js";
import { isCorruptLog, SqliteLog } from "../storage/sqlite-log.js";
import { PeerNetwork } from "../transport/peer-network.js";
import { checkReplicaCertificate, type Tls } from "../transport/tls.js";
import { outdated, prepareFirstState } from "./first-state.js";
import { fetchSnapshot } from "./snapshots/fetch.js";

export interface CoreOptions {
  readonly config: Config;
  readonly self: ReplicaConfig;
  readonly service: Service;
  readonly isolated: boolean;
  /** It joins a running group, and never founds one. */
  readonly join: boolean;
  readonly directory: DataDirectory;
  readonly tls: Tls | undefined;
  readonly logger: Logger;
}

export interface CoreEvents {
  /** A run has begun, or with undefined, has ended. */
  run: [run: Run | undefined];
  /** Listeners run inside the driver: they must be quick, and what they throw stops the replica. */
  driver: [event: DriverEvent];
  committed: [position: number];
  extension: [from: string, channel: string, data: Buffer];
}

/** A snapshot that the replica wants before it runs again. */
interface Need {
  /** It tries once, and goes on either way. */
  readonly optional: boolean;
  /** The least that will do. */
  readonly position?: number;
  /** What is wrong with this replica, for an operator. */
  readonly fault?: string;
}

const LAST_RESORT = "If every replica says so, stop them all and run eropsar recover";

/** Each attempt may have a peer copy its whole state, so they come less and less often. */
const FIRST_RETRY_MS = 100;
const LAST_RETRY_MS = 10_000;

/** Keeps a replica running: it starts one run after another, and repairs the files in between. */
export class Core extends EventEmitter<CoreEvents> {
  readonly network: PeerNetwork<PeerMessage>;
  /** Undefined while the replica is being repaired. */
  run: Run | undefined;
  log: SqliteLog | undefined;
  /** What an operator must know, and neither readiness nor progress shows. `status` and the console list it. */
  readonly problems = new Map<"repair" | "migration", string>();
  /** Each may be the last copy, so it stays where it is until a snapshot is ready to take its place. */
  readonly #damaged = new Set<string>();
  readonly #attempts: Attempts;
  readonly #closing = new AbortController();
  #supervising: Promise<void> = Promise.resolve();
  /** As the last run left them. A replica under repair has no other way to know them. */
  #members: readonly ReplicaConfig[] = [];
  #refounding: Refounding | undefined;

  constructor(readonly options: CoreOptions) {
    super();
    const { config, self, tls, logger } = options;
    this.#attempts = new Attempts(options.directory.attemptsFile);
    if (tls !== undefined) checkReplicaCertificate(tls, self.id);
    const needsProtocol2 = (): boolean => this.run?.driver.schedule.protocol2 === true;
    const identity = { cluster: config.cluster, id: self.id, peerAddress: self.peerAddress, tls, needsProtocol2 };
    const events = {
      addressesOf: (peer: string): string[] => this.peers().flatMap((p) => (p.id === peer ? [p.peerAddress] : [])),
      received: (from: string, messages: readonly PeerMessage[]): void => this.#received(from, messages),
      connected: (peer: string): void => this.run?.guard(() => this.run?.driver.connected(peer)),
      disconnected: (peer: string): void => this.run?.guard(() => this.run?.driver.disconnected(peer)),
    };
    this.network = new PeerNetwork(identity, peerMessageCodec, events, logger);
    this.setMaxListeners(64);
  }

  /** Settles when the replica has stopped, and rejects if it stopped by itself. */
  get stopped(): Promise<void> {
    return this.#supervising;
  }

  /** The other replicas according to the log, then according to the configuration. An id may be there twice. */
  peers(): ReplicaConfig[] {
    const { config, self } = this.options;
    return [...(this.run?.driver.schedule.members ?? this.#members), ...config.replicas].filter(
      ({ id }) => id !== self.id,
    );
  }

  /** Resolves once the first run has begun, or the replica has found that it needs repair. */
  async start(): Promise<void> {
    const outcome = await this.#begin();
    this.#supervising = this.#supervise(outcome);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    this.run?.end("closed");
    await this.#supervising.catch(() => {});
    this.log?.close();
    this.network.close();
  }

  async #supervise(first: Run | Need | undefined): Promise<void> {
    const { signal } = this.#closing;
    let retryMs = FIRST_RETRY_MS;
    for (let next = first; ; next = await this.#begin()) {
      if (signal.aborted && next instanceof Run) next.end("closed");
      const need = next instanceof Run ? await this.#finish(next) : next;
      while (need !== undefined && !signal.aborted) {
        if (await this.#fetchSnapshot(need)) {
          retryMs = FIRST_RETRY_MS;
          break;
        }
        if (!signal.aborted) this.#unhelped(need);
        await sleep(retryMs, undefined, { signal }).catch(() => {});
        retryMs = Math.min(retryMs * 2, LAST_RETRY_MS);
        if (need.optional) break;
      }
      if (signal.aborted) return;
    }
  }

  async #begin(): Promise<Run | Need | undefined> {
    const { config, self, service, isolated, directory, join, logger } = this.options;
    try {
      const log = this.#openLog();
      this.#refounding = latestRefounding(config);
      const start = await prepareFirstState({ config, directory, log, join, refounding: this.#refounding });
      this.run = await Run.start({
        settings: driverSettings(config, self, service, start),
        detector: detectorFor(config, self),
        service,
        isolated,
        directory,
        log,
        attempts: this.#attempts,
        logger,
        send: (to, message) => this.network.send(to, message),
        observe: (event) => this.emit("driver", event),
        committed: (position) => {
          this.#attempts.committed(position);
          this.problems.delete("repair");
          this.emit("committed", position);
        },
      });
    } catch (error) {
      return this.#diagnose(error instanceof Error ? error : new Error(messageOf(error)));
    }
    this.emit("run", this.run);
    return this.run;
  }

  async #finish(run: Run): Promise<Need | undefined> {
    const ending = await run.ended;
    this.#members = run.driver.schedule.members;
    this.run = undefined;
    this.emit("run", undefined);
    await run.close();
    // Opening it again syncs whatever the run wrote last.
    this.log?.close();
    this.log = undefined;
    if (ending instanceof StuckError) this.#attempts.survived(ending.killer);
    else if (!(ending instanceof Error)) this.#attempts.survived();
    return this.#diagnose(ending);
  }

  #openLog(): SqliteLog {
    this.log ??= new SqliteLog(this.options.directory.logFile, (error) => this.run?.end(error));
    return this.log;
  }

  /** What the replica needs before it runs again. Throws when nothing that it can do would help. */
  #diagnose(ending: Ending): Need | undefined {
    const { directory, logger } = this.options;
    if (ending === "closed") return undefined;
    if (!(ending instanceof Error)) return this.#diagnoseHalt(ending);
    if (ending instanceof StuckError) {
      logger.error(`${ending.message}; fetching a snapshot from past that`);
      return { optional: true, position: ending.position, fault: ending.message };
    }
    if (ending instanceof UserError && !(ending instanceof CorruptStateError)) throw ending;
    const damaged = isCorruptLog(ending) ? directory.logFile : directory.stateFile;
    if (!isCorruptLog(ending) && !(ending instanceof CorruptStateError) && !(ending instanceof UnusableStateError)) {
      logger.fatal({ err: ending }, "stopping for a fault of this replica");
      throw new UserError(`stopped for a local fault, with its data in ${directory.path}: ${ending.message}`);
    }
    const what = ending instanceof UnusableStateError ? `the data in ${directory.path}` : damaged;
    const fault = `${what} cannot be used (${ending.message})`;
    if (this.peers().length === 0) {
      const fix = "use eropsar recover to go on with what is readable, or eropsar restore";
      throw new UserError(`${fault}, and no other replica has a copy; ${fix}`);
    }
    this.log?.close();
    this.log = undefined;
    if (!(ending instanceof UnusableStateError)) this.#damaged.add(damaged);
    logger.error(`${fault}; rebuilding from a peer`);
    return { optional: false, fault };
  }

  /** Says so once, since the next attempt may well succeed. */
  #unhelped({ fault }: Need): void {
    if (fault === undefined) return;
    const { directory, logger } = this.options;
    const kept = lastStateIn(directory.path);
    const last = kept === undefined ? "" : ` This may be the last copy, so it is kept in ${kept}.`;
    const problem = `${fault}, and no peer has given a snapshot.${last} ${LAST_RESORT}`;
    if (problem !== this.problems.get("repair")) logger.error(problem);
    this.problems.set("repair", problem);
  }

  #diagnoseHalt(halt: Halt): Need | undefined {
    const { config, self, directory, logger } = this.options;
    switch (halt.reason) {
      case "forgot":
        logger.warn("peers saw more than this replica's log holds; it will not vote until it has caught up");
        return undefined;
      case "behind":
        logger.info("the peers' logs cannot bring this replica up to date; fetching a snapshot");
        return { optional: true };
      case "diverged": {
        const { position, method } = halt.difference;
        const what = method === undefined ? "its state" : `its reply to ${method}`;
        // At once, or a restart would serve from it. The majority has a better copy.
        const kept = directory.setAside(directory.stateFile);
        const fault = `diverged: ${what} at position ${position} differs from the majority's`;
        logger.error({ position, method, kept }, `${fault}; rebuilding from a peer`);
        return { optional: false, fault };
      }
      case "removed":
        throw new UserError(`replica ${self.id} was removed from cluster ${config.cluster}`);
      case "notMember":
        throw new UserError(
          `${self.id} is not a member of cluster ${config.cluster}; run eropsar member add ${self.id}`,
        );
      case "superseded":
        throw new UserError(`another process has taken over as replica ${self.id}`);
    }
  }

  async #fetchSnapshot(need: Need): Promise<boolean> {
    const { directory, logger } = this.options;
    try {
      const installed = await fetchSnapshot({
        network: this.network,
        peers: [...new Set([...this.network.callers, ...this.peers().map(({ id }) => id)])],
        directory,
        checkpoint: this.#damaged.has(directory.logFile) ? undefined : this.#openLog().checkpoint(),
        position: Math.max(need.position ?? 0, this.#soundPosition()),
        epoch: this.#refounding?.epoch ?? 0,
        logger,
        signal: this.#closing.signal,
        makeRoom: () => {
          for (const file of this.#damaged) logger.warn(`the damaged file is kept as ${directory.setAside(file)}`);
          this.#damaged.clear();
          this.#attempts.forget();
          return this.#openLog();
        },
      });
      if (installed) this.problems.delete("repair");
      return installed;
    } catch (error) {
      this.#diagnose(error instanceof Error ? error : new Error(messageOf(error)));
      return false;
    }
  }

  /** How far this replica's own state goes, unless it is known to be damaged. */
  #soundPosition(): number {
    const { directory } = this.options;
    if (!directory.hasState || this.#damaged.has(directory.stateFile)) return 0;
    try {
      return statePosition(directory.stateFile);
    } catch {
      this.#damaged.add(directory.stateFile);
      return 0;
    }
  }

  #received(from: string, unscreened: readonly PeerMessage[]): void {
    const { run } = this;
    run?.guard(() => {
      const messages = screened(run.driver, from, unscreened);
      for (const message of messages) if (message.type === "heartbeat") this.#heardOf(message.lineage, from);
      run.driver.receive(from, messages);
      for (const message of messages) {
        if (message.type === "extension") this.emit("extension", from, message.channel, message.data);
      }
    });
  }

  /** A group that was founded anew takes the place of this one, which must never answer beside it. */
  #heardOf(lineage: string, from: string): void {
    const own = this.run?.driver.schedule.lineage ?? "";
    if (lineage === own || epochOf(lineage) <= epochOf(own) || !this.peers().some(({ id }) => id === from)) return;
    if (this.#refounding === undefined || epochOf(lineage) > this.#refounding.epoch) {
      this.#refounding = noteRefounding(this.options.directory.path, lineage);
    }
    if (own !== "") throw outdated(this.options.directory, this.#refounding);
  }
}
