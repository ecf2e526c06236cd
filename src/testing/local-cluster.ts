import { type ChildProcess, spawn } from "node:child_process";
import { dirname } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { UserError } from "../base/errors.js";
import { packagePath } from "../base/package-path.js";
import { killGroup } from "../base/process-group.js";
import { type Config, loadConfig, overridableSettings, replicaOf } from "../config/config.js";
import { AdminClient } from "../replica/admin/client.js";
import type { ReplicaStatus } from "../wire/admin.js";
import { type TemporarySettings, writeTemporaryConfig } from "./temporary-config.js";

export interface LocalClusterOptions {
  /** Each line that a replica prints. */
  readonly onOutput?: (id: string, line: string) => void;
  /** A replica ended, and nobody here had told it to. */
  readonly onCrash?: (id: string, lastOutput: string) => void;
}

interface ReplicaProcess {
  readonly child: ChildProcess;
  readonly ended: Promise<void>;
  readonly lastLines: string[];
  state: "running" | "told to end" | "crashed";
  dutyCycle?: NodeJS.Timeout;
}

const MAIN = packagePath("dist/cli/main.js");
const STATUS_TIMEOUT_MS = 1000;
const KEPT_LINES = 20;
const GRACE_MS = 5000;
const DUTY_CYCLE_MS = 100;

/** The replicas of one configuration as child processes. None outlives this process, however that ends. */
export class LocalCluster {
  readonly config: Config;
  readonly #processes = new Map<string, ReplicaProcess>();
  readonly #admin: AdminClient;
  readonly #guard: ChildProcess;
  readonly #guardEnded: Promise<void>;
  #stopped = false;

  private constructor(
    readonly configFile: string,
    private readonly env: NodeJS.ProcessEnv,
    private readonly options: LocalClusterOptions,
    ownedFolder = "",
  ) {
    this.config = loadConfig(configFile, env);
    this.#admin = new AdminClient(this.config);
    this.#guard = spawn(process.execPath, [packagePath("dist/testing/orphan-guard.js"), ownedFolder], {
      detached: true,
      windowsHide: true,
      stdio: ["pipe", "ignore", "ignore"],
    });
    this.#guard.stdin?.on("error", () => {});
    this.#guardEnded = endOf(this.#guard);
    for (const id of this.ids) this.#spawn(id);
  }

  /** Starts every replica of the file, on its own ports and data. */
  static start(configFile: string, options: LocalClusterOptions = {}): LocalCluster {
    return new LocalCluster(configFile, process.env, options);
  }

  /** Starts a cluster on free ports, whose data goes when it stops. */
  static async startTemporary(
    settings: TemporarySettings,
    options: LocalClusterOptions & { readonly ids?: readonly string[] } = {},
  ): Promise<LocalCluster> {
    const ids = options.ids ?? settings.replicas?.map(({ id }) => id) ?? ["a", "b", "c"];
    const file = await writeTemporaryConfig(settings, ids);
    // An override such as EROPSAR_DATA_DIR would point these replicas at the real cluster's files.
    const env = { ...process.env };
    for (const { variable } of overridableSettings()) delete env[variable];
    return new LocalCluster(file, env, options, dirname(file));
  }

  get ids(): string[] {
    return this.config.replicas.map(({ id }) => id);
  }

  pidOf(id: string): number | undefined {
    return this.#running(id)?.child.pid;
  }

  /** Waits until these replicas are ready, and fails at once if one of them has crashed. */
  async ready(ids: readonly string[] = this.ids, timeoutMs = 60_000): Promise<void> {
    const deadline = performance.now() + timeoutMs;
    for (;;) {
      const statuses = await Promise.all(ids.map((id) => this.#statusOf(id)));
      const waiting = ids.filter((_, index) => !statuses[index]?.ready);
      const crashed = ids.find((id) => this.#processes.get(id)?.state === "crashed");
      if (crashed !== undefined) throw new UserError(`replica ${crashed} ended:\n${this.#lastOutput(crashed)}`);
      const [late] = waiting;
      if (late === undefined) return;
      if (this.#stopped) throw new UserError("the cluster was stopped before it was ready");
      if (performance.now() > deadline) {
        throw new UserError(`replica ${late} is not ready after ${timeoutMs} ms:\n${this.#lastOutput(late)}`);
      }
      await sleep(100);
    }
  }

  /** The first replica to say that it coordinates. One that is paused does not hold the answer up. */
  coordinator(): Promise<string | undefined> {
    const claimOf = async (id: string): Promise<string> =>
      (await this.#statusOf(id))?.coordinator === id ? id : Promise.reject();
    return Promise.any(this.ids.map(claimOf)).catch(() => undefined);
  }

  /** Waits until the replica has ended. One that outlasts a gentler signal gets SIGKILL. */
  async kill(id: string, signal: NodeJS.Signals = "SIGKILL"): Promise<void> {
    const replica = this.#running(id);
    if (replica !== undefined) {
      replica.state = "told to end";
      replica.child.kill(signal);
      this.#endDutyCycle(replica);
      if (signal !== "SIGKILL" && canPause()) replica.child.kill("SIGCONT");
    }
    const { child, ended } = this.#processes.get(id) ?? {};
    const impatience = setTimeout(() => child?.kill("SIGKILL"), GRACE_MS);
    await ended;
    clearTimeout(impatience);
  }

  /** Starts a replica again on the same data, after killing it if it runs. */
  async restart(id: string): Promise<void> {
    await this.kill(id);
    if (!this.#stopped && this.#running(id) === undefined) this.#spawn(id);
  }

  pause(id: string): void {
    requirePausing();
    this.#endDutyCycle(this.#running(id))?.kill("SIGSTOP");
  }

  /** Ends a pause or a slowdown. */
  resume(id: string): void {
    if (canPause()) this.#endDutyCycle(this.#running(id))?.kill("SIGCONT");
  }

  /** Lets a replica run for only 1/factor of the time. */
  slow(id: string, factor: number): void {
    requirePausing();
    const replica = this.#running(id);
    if (replica === undefined) return;
    const runMs = Math.max(1, Math.round(DUTY_CYCLE_MS / factor));
    const turn = (runs: boolean): void => {
      replica.child.kill(runs ? "SIGCONT" : "SIGSTOP");
      replica.dutyCycle = setTimeout(turn, runs ? runMs : runMs * (factor - 1), !runs);
    };
    this.#endDutyCycle(replica);
    turn(false);
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    await Promise.all(this.ids.map((id) => this.kill(id)));
    this.#guard.stdin?.end();
    await this.#guardEnded;
  }

  async #statusOf(id: string): Promise<ReplicaStatus | undefined> {
    if (this.#running(id) === undefined) return undefined;
    return this.#admin.call(replicaOf(this.config, id), "Status", {}, STATUS_TIMEOUT_MS).catch(() => undefined);
  }

  #running(id: string): ReplicaProcess | undefined {
    const replica = this.#processes.get(replicaOf(this.config, id).id);
    return replica?.state === "running" ? replica : undefined;
  }

  #endDutyCycle(replica: ReplicaProcess | undefined): ChildProcess | undefined {
    clearTimeout(replica?.dutyCycle);
    return replica?.child;
  }

  #lastOutput(id: string): string {
    return this.#processes.get(id)?.lastLines.join("\n") ?? "";
  }

  #spawn(id: string): void {
    const args = [MAIN, "serve", "--config", this.configFile, "--id", id];
    // Detached, so that Ctrl-C reaches the parent alone and it decides how the replicas end.
    const child = spawn(process.execPath, args, { env: this.env, detached: true, windowsHide: true });
    this.#guard.stdin?.write(`+${child.pid}\n`);
    child.once("exit", () => {
      // What it left behind would also hold its output open, and so keep `ended` from settling.
      if (child.pid !== undefined && process.platform !== "win32") killGroup(child.pid);
      this.#guard.stdin?.write(`-${child.pid}\n`);
    });
    const replica: ReplicaProcess = { child, ended: endOf(child), lastLines: [], state: "running" };
    this.#processes.set(id, replica);
    for (const input of [child.stdout, child.stderr]) {
      createInterface({ input }).on("line", (line) => {
        if (replica.lastLines.push(line) > KEPT_LINES) replica.lastLines.shift();
        this.options.onOutput?.(id, line);
      });
    }
    void replica.ended.then(() => {
      this.#endDutyCycle(replica);
      if (replica.state !== "running") return;
      replica.state = "crashed";
      this.options.onCrash?.(id, replica.lastLines.join("\n"));
    });
  }
}

function endOf(child: ChildProcess): Promise<void> {
  return new Promise((resolve) => {
    child.once("close", () => resolve());
    child.once("error", () => resolve());
  });
}

/** The configuration, if it says what its replicas run. */
export function servableConfig(config: Config, file: string): Config & { readonly service: string } {
  if (config.service !== undefined) return { ...config, service: config.service };
  throw new UserError(`${file}: service: missing; name the service module, so that replicas can be started`);
}

/** Windows has neither SIGSTOP nor SIGCONT, and Node throws for them there. */
function canPause(): boolean {
  return process.platform !== "win32";
}

function requirePausing(): void {
  if (!canPause()) throw new UserError("a replica cannot be paused or slowed on Windows; use WSL 2");
}
