import { decode, encode } from "../base/codec.js";
import { UserError } from "../base/errors.js";
import type { Report } from "../execution/executor/protocol.js";
import { type Execution, startExecution } from "../execution/start.js";
import type { Service } from "../service/load-service.js";
import type { Circumstances } from "../state/run.js";
import { type Call, callCodec, type Outcome, replyCodec } from "../wire/call.js";

export interface Step {
  readonly call: Call;
  readonly circumstances: Circumstances;
}

const TIMEOUT_MS = 30_000;

/** An execution without a group, which runs one request at a time. */
export class Trial {
  usedNetwork = false;
  #execution!: Execution;
  #stable = 0;
  #length = 0;
  #version = 0;
  #listener: (report: Report) => void = () => {};

  static async start(service: Service, stateFile: string, isolated: boolean): Promise<Trial> {
    const trial = new Trial();
    const onReports = (reports: readonly Report[]): void => {
      trial.usedNetwork ||= reports.some(({ type }) => type === "usedNetwork");
      for (const report of reports) trial.#listener(report);
    };
    trial.#execution = await startExecution({ service, stateFile, isolated, onReports });
    return trial;
  }

  /** Runs the step after those that have run, and leaves it unstable. */
  run(step: Step): Promise<Outcome> {
    this.#append(step);
    return this.#wait(step.call.method, (report) =>
      report.type === "executed" ? decode(replyCodec, report.reply).outcome : undefined,
    );
  }

  /** Undoes all that is unstable. */
  rollBack(): void {
    this.#length = this.#stable;
    this.#execution.send([
      { type: "history", version: ++this.#version, from: this.#stable + 1, serials: [], jobs: [] },
    ]);
  }

  /** Makes all that has run stable, with a digest request after it. */
  digest(step: Step): Promise<string> {
    this.#append(step);
    this.#makeStable();
    return this.#wait("the digest", (report) => (report.type === "digest" ? report.digest : undefined));
  }

  /** Makes a system request stable, and waits for the commit that follows it. */
  async commit(): Promise<void> {
    this.#makeStable();
    await this.#wait("a commit", (report) => (report.type === "committed" ? report : undefined));
  }

  #makeStable(): void {
    this.#stable = this.#length;
    this.#execution.send([{ type: "stable", position: this.#stable }]);
  }

  read({ call, circumstances }: Step): Promise<Outcome> {
    return bounded(call.method, (resolve, reject) => {
      this.#execution.read(call, circumstances, (result) =>
        result instanceof Error ? reject(result) : resolve(result),
      );
    });
  }

  close(): Promise<void> {
    return this.#execution.close();
  }

  #append({ call, circumstances }: Step): void {
    const jobs = [{ ...circumstances, body: encode(callCodec, call) }];
    const serials = [circumstances.serial];
    this.#execution.send([{ type: "history", version: ++this.#version, from: ++this.#length, serials, jobs }]);
  }

  #wait<T>(what: string, pick: (report: Report) => T | undefined): Promise<T> {
    return bounded(what, (resolve, reject) => {
      this.#listener = (report) => {
        const value = pick(report);
        if (value !== undefined) resolve(value);
        if (report.type === "restarted")
          reject(new UserError(`${what}: code that an earlier call left running did not stop`));
        if (report.type === "fault" || report.type === "crashed") reject(new UserError(`${what}: ${report.message}`));
      };
    });
  }
}

function bounded<T>(
  what: string,
  start: (resolve: (value: T) => void, reject: (error: Error) => void) => void,
): Promise<T> {
  let timer: NodeJS.Timeout;
  return new Promise<T>((resolve, reject) => {
    timer = setTimeout(() => reject(new UserError(`${what} did not end within ${TIMEOUT_MS / 1000} s`)), TIMEOUT_MS);
    start(resolve, reject);
  }).finally(() => clearTimeout(timer));
}
