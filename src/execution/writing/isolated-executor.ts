import { messageOf } from "../../base/errors.js";
import type { SlowKind } from "../aside/paces.js";
import type { BackOff, Command, Report } from "../executor/protocol.js";
import type { HandlerProcess } from "../processes/handler-process.js";
import type { Running } from "../processes/outlet.js";
import type { Spare } from "../processes/spare.js";
import { type Obstacle, Supervisor } from "../processes/supervisor.js";
import type { LoopSettings, RunningExecutor } from "./executor-loop.js";
import { WRITER, type WriterReport, type WriterSettings } from "./writer-role.js";

/** About what a change of writers takes. Code that ends sooner is better waited for. */
const GRACE = { cpuMs: 20, waitMs: 100 };
/**
 * A request that has cost a writer starts again only after this long without a more urgent one, doubled each time.
 * It is about the CPU time of a new spare, so failed tries never take most of a core.
 */
const FIRST_QUIET_MS = 400;
const LONGEST_QUIET_MS = 1600;
/** Nor does it start before there is a spare again, unless that takes this long. */
const SPARE_WAIT_MS = 10_000;
const REMEMBERED_REQUESTS = 64;

/** An executor in a process of its own. When that will not stop, it is killed, and the spare starts from the last commit. */
export class IsolatedExecutor implements RunningExecutor {
  position = 0;
  #writer: Supervisor<Command, WriterReport>;
  /** Commands are for the writer that is gone until the driver has heard of the new one. */
  #replacing: Promise<void> | undefined;
  #stable = 0;
  #committed = 0;
  #slow: readonly SlowKind[] = [];
  /** By serial, the requests that have cost a writer. */
  readonly #backOffs = new Map<number, BackOff>();
  #closed = false;

  static async start(
    spare: Spare,
    settings: LoopSettings,
    onReports: (reports: readonly Report[]) => void,
  ): Promise<IsolatedExecutor> {
    const executor = new IsolatedExecutor(spare, settings, onReports);
    executor.position = await executor.#writer.opened;
    executor.#committed = executor.position;
    return executor;
  }

  private constructor(
    private readonly spare: Spare,
    private readonly settings: LoopSettings,
    private readonly onReports: (reports: readonly Report[]) => void,
  ) {
    this.#writer = this.#supervise(spare.take(), { ...settings, slow: [], stubborn: undefined });
  }

  send(commands: readonly Command[]): void {
    if (this.#replacing !== undefined) return;
    for (const command of commands)
      if (command.type === "stable") this.#stable = Math.max(this.#stable, command.position);
    this.#writer.send(commands);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([this.#writer.close(), this.#replacing]);
  }

  #supervise(process: HandlerProcess, settings: WriterSettings): Supervisor<Command, WriterReport> {
    return new Supervisor(process, {
      protocol: WRITER,
      settings,
      grace: GRACE,
      interrupts: (command, running) => this.#interrupts(command, running),
      onOutput: (reports) => this.#reported(reports),
      onHeld: () => this.spare.prepare(),
      onStuck: (obstacle) => {
        // Until there is a spare, the obstacle may as well have the time to end by itself.
        if (this.spare.prepare()) this.#replacing = this.#replace(obstacle);
      },
      onExit: (message, culprit) => this.onReports([{ type: "crashed", message, serial: culprit?.serial }]),
    });
  }

  /** The executor's own rules for undoing the running job, which it cannot apply while a handler holds its thread. */
  #interrupts(command: Command, { place, priority }: Running): boolean {
    if (command.type === "history") return command.from <= place;
    if (command.type !== "commit" || command.priority >= priority) return false;
    return this.#committed < command.position && command.position < place && this.#stable < place;
  }

  #reported(reports: readonly WriterReport[]): void {
    const passed: Report[] = [];
    for (const report of reports) {
      if (report.type === "committed") this.#committed = report.position;
      if (report.type === "paces") this.#slow = report.slow;
      else passed.push(report);
    }
    if (passed.length > 0) this.onReports(passed);
  }

  async #replace({ serial, inDatabase }: Obstacle): Promise<void> {
    if (serial !== undefined) this.#noteCost(serial, inDatabase);
    try {
      await this.#writer.kill();
      if (this.#closed) return;
      const process = this.spare.take(() => this.#sendBackOffs(0));
      const stubborn = inDatabase ? undefined : serial;
      // Leftovers come back with the request that left them, unless that is committed before they get to run.
      const careful = serial === undefined;
      this.#writer = this.#supervise(process, { ...this.settings, slow: this.#slow, stubborn, careful, checked: true });
      this.#sendBackOffs(SPARE_WAIT_MS);
      const position = await this.#writer.opened;
      if (this.#closed) return;
      [this.#committed, this.#stable, this.#replacing] = [position, position, undefined];
      this.onReports([{ type: "restarted", position, serial, inDatabase }]);
    } catch (error) {
      if (!this.#closed) this.onReports([{ type: "crashed", message: messageOf(error), serial: undefined }]);
    }
  }

  #noteCost(serial: number, inDatabase: boolean): void {
    const quietMs = Math.min(2 * (this.#backOffs.get(serial)?.quietMs ?? 0) || FIRST_QUIET_MS, LONGEST_QUIET_MS);
    this.#backOffs.set(serial, { type: "backOff", serial, quietMs, inDatabase });
    if (this.#backOffs.size > REMEMBERED_REQUESTS) this.#backOffs.delete(Math.min(...this.#backOffs.keys()));
  }

  #sendBackOffs(leastMs: number): void {
    const backOffs = [...this.#backOffs.values()];
    this.#writer.send(backOffs.map((backOff) => ({ ...backOff, quietMs: Math.max(backOff.quietMs, leastMs) })));
  }
}
