import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, UserError } from "../base/errors.js";
import { CrashLoops, StuckError } from "../driver/crash-loops.js";
import { type Ending, Incarnation, UnusableStateError } from "../driver/incarnation.js";
import type { LocalReplica } from "../driver/local-replica.js";
import type { Halt } from "../driver/ports.js";
import { detectorFor, driverSettings } from "../driver/settings.js";
import { CorruptStateError } from "../state/faults.js";
import { statePosition } from "../state/state-view.js";
import { lastStateIn } from "../storage/data-directory.js";
import { epochOf, latestRefounding, noteRefounding, type Refounding } from "../storage/lineage.js";
import { isCorruptLog, SqliteLog } from "../storage/sqlite-log.js";
import { outdated, prepareFirstState } from "./first-state.js";
import { fetchSnapshot } from "./snapshots/fetch.js";

export interface SupervisorOptions {
  readonly isolated: boolean;
  /** It joins a running group, and never founds one. */
  readonly join: boolean;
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

/** Keeps a replica running: it starts one incarnation after another, and repairs the files in between. */
export class Supervisor {
  log: SqliteLog | undefined;
  /** Each may be the last copy, so it stays where it is until a snapshot is ready to take its place. */
  readonly #damaged = new Set<string>();
  readonly #crashLoops: CrashLoops;
  readonly #closing = new AbortController();
  #supervising: Promise<void> = Promise.resolve();
  #refounding: Refounding | undefined;

  constructor(
    readonly replica: LocalReplica,
    private readonly options: SupervisorOptions,
  ) {
    this.#crashLoops = new CrashLoops(replica.directory.attemptsFile);
    replica.on("lineage", (lineage, from) => this.#heardOf(lineage, from));
  }

  /** Settles when the replica has stopped, and rejects if it stopped by itself. */
  get stopped(): Promise<void> {
    return this.#supervising;
  }

  /** Resolves once the first incarnation has begun, or the replica has found that it needs repair. */
  async start(): Promise<void> {
    const outcome = await this.#begin();
    this.#supervising = this.#supervise(outcome);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    this.replica.incarnation?.end("closed");
    await this.#supervising.catch(() => {});
    this.log?.close();
  }

  async #supervise(first: Incarnation | Need | undefined): Promise<void> {
    const { signal } = this.#closing;
    let retryMs = FIRST_RETRY_MS;
    for (let next = first; ; next = await this.#begin()) {
      if (signal.aborted && next instanceof Incarnation) next.end("closed");
      const need = next instanceof Incarnation ? await this.#finish(next) : next;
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

  async #begin(): Promise<Incarnation | Need | undefined> {
    const { isolated, join } = this.options;
    const { config, self, service, directory, logger } = this.replica;
    try {
      const log = this.#openLog();
      this.#refounding = latestRefounding(config);
      const start = await prepareFirstState({ config, directory, service, log, join, refounding: this.#refounding });
      this.replica.incarnation = await Incarnation.start({
        settings: driverSettings(config, self, service, start),
        detector: detectorFor(config, self),
        service,
        isolated,
        directory,
        log,
        crashLoops: this.#crashLoops,
        logger,
        send: (to, message) => this.replica.network.send(to, message),
        observe: (event) => this.replica.emit("driver", event),
        committed: (position) => {
          this.#crashLoops.committed(position);
          this.replica.problems.delete("repair");
          this.replica.emit("committed", position);
        },
      });
    } catch (error) {
      return this.#diagnose(error instanceof Error ? error : new Error(messageOf(error)));
    }
    this.replica.emit("incarnation", this.replica.incarnation);
    return this.replica.incarnation;
  }

  async #finish(incarnation: Incarnation): Promise<Need | undefined> {
    const ending = await incarnation.ended;
    this.replica.lastMembers = incarnation.driver.members;
    this.replica.incarnation = undefined;
    this.replica.emit("incarnation", undefined);
    await incarnation.close();
    // Opening it again syncs whatever the incarnation wrote last.
    this.log?.close();
    this.log = undefined;
    if (ending instanceof StuckError) this.#crashLoops.survived(ending.killer);
    else if (!(ending instanceof Error)) this.#crashLoops.survived();
    return this.#diagnose(ending);
  }

  #openLog(): SqliteLog {
    this.log ??= new SqliteLog(this.replica.directory.logFile, (error) => this.replica.incarnation?.end(error));
    return this.log;
  }

  /** What the replica needs before it runs again. Throws when nothing that it can do would help. */
  #diagnose(ending: Ending): Need | undefined {
    const { directory, logger } = this.replica;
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
    if (this.replica.peers().length === 0) {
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
    const { directory, logger } = this.replica;
    const kept = lastStateIn(directory.path);
    const last = kept === undefined ? "" : ` This may be the last copy, so it is kept in ${kept}.`;
    const problem = `${fault}, and no peer has given a snapshot.${last} ${LAST_RESORT}`;
    if (problem !== this.replica.problems.get("repair")) logger.error(problem);
    this.replica.problems.set("repair", problem);
  }

  #diagnoseHalt(halt: Halt): Need | undefined {
    const { config, self, directory, logger } = this.replica;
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
    const { directory, logger } = this.replica;
    try {
      const installed = await fetchSnapshot({
        network: this.replica.network,
        peers: [...new Set([...this.replica.network.callers, ...this.replica.peers().map(({ id }) => id)])],
        directory,
        checkpoint: this.#damaged.has(directory.logFile) ? undefined : this.#openLog().checkpoint(),
        position: Math.max(need.position ?? 0, this.#soundPosition()),
        epoch: this.#refounding?.epoch ?? 0,
        logger,
        signal: this.#closing.signal,
        makeRoom: () => {
          for (const file of this.#damaged) logger.warn(`the damaged file is kept as ${directory.setAside(file)}`);
          this.#damaged.clear();
          this.#crashLoops.forget();
          return this.#openLog();
        },
      });
      if (installed) this.replica.problems.delete("repair");
      return installed;
    } catch (error) {
      this.#diagnose(error instanceof Error ? error : new Error(messageOf(error)));
      return false;
    }
  }

  /** How far this replica's own state goes, unless it is known to be damaged. */
  #soundPosition(): number {
    const { directory } = this.replica;
    if (!directory.hasState || this.#damaged.has(directory.stateFile)) return 0;
    try {
      return statePosition(directory.stateFile);
    } catch {
      this.#damaged.add(directory.stateFile);
      return 0;
    }
  }

  /** A group that was founded anew takes the place of this one, which must never answer beside it. */
  #heardOf(lineage: string, from: string): void {
    const own = this.replica.driver?.schedule.lineage ?? "";
    if (lineage === own || epochOf(lineage) <= epochOf(own) || !this.replica.peers().some(({ id }) => id === from))
      return;
    if (this.#refounding === undefined || epochOf(lineage) > this.#refounding.epoch) {
      this.#refounding = noteRefounding(this.replica.directory.path, lineage);
    }
    if (own !== "") throw outdated(this.replica.directory, this.#refounding);
  }
}
