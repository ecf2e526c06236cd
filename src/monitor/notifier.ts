import { spawn } from "node:child_process";
import { once } from "node:events";
import { Readable } from "node:stream";
import type { Logger } from "pino";
import type { z } from "zod";
import { messageOf, UserError } from "../base/errors.js";
import type { filterSchema, MonitorEvent, Subscription } from "./api.js";
import { identifyOwned, signalProcess } from "./processes.js";
import type { State, StateFile } from "./state-file.js";

type Filter = z.output<typeof filterSchema>;
type Rule = State["notified"][number]["rule"];

const MAX_LISTENERS = 256;
const MAX_WAITING_EVENTS = 4096;
const COMMAND_TIMEOUT_MS = 60_000;

function matches({ entity, events }: Filter, event: MonitorEvent): boolean {
  return (entity ?? event.entity) === event.entity && (events.length === 0 || events.includes(event.type));
}

/** Takes events to streams, signals and commands. */
export class Notifier {
  readonly #streams = new Map<Readable, Filter>();
  /** For each rule whose command is running, the events that wait for it. */
  readonly #backlogs = new Map<Rule, MonitorEvent[]>();

  constructor(
    private readonly file: StateFile,
    private readonly log: Logger,
  ) {}

  get rules(): Rule[] {
    return this.file.state.notified.map(({ rule }) => rule);
  }

  add(rule: Rule): void {
    const { notified } = this.file.state;
    if (this.rules.some(({ name }) => name === rule.name)) throw new UserError(`${rule.name} is notified already`);
    if (notified.length >= MAX_LISTENERS) throw new UserError(`an agent notifies at most ${MAX_LISTENERS} entities`);
    const id = rule.pid === undefined ? undefined : identifyOwned(rule.pid);
    this.file.change({ notified: [...notified, { rule, id }] });
  }

  remove(name: string): void {
    const rule = this.rules.find((candidate) => candidate.name === name);
    if (!rule) throw new UserError(`this agent notifies nothing named ${name}`);
    this.file.change({ notified: this.file.state.notified.filter((entry) => entry.rule !== rule) });
    this.#backlogs.get(rule)?.splice(0);
  }

  subscribe(filter: Filter): Subscription {
    if (this.#streams.size >= MAX_LISTENERS) throw new UserError(`an agent has at most ${MAX_LISTENERS} subscribers`);
    const stream = new Readable({ objectMode: true, read() {} });
    this.#streams.set(stream, filter);
    // The reader gets an error from its iterator, even if it starts to read later.
    stream.on("error", () => {}).on("close", () => this.#streams.delete(stream));
    return { [Symbol.asyncIterator]: () => stream[Symbol.asyncIterator](), close: () => this.#end(stream) };
  }

  publish(event: MonitorEvent): void {
    this.log.info(event, "event");
    for (const [stream, filter] of this.#streams) {
      if (!matches(filter, event)) continue;
      if (stream.readableLength < MAX_WAITING_EVENTS) stream.push(event);
      else stream.destroy(new UserError(`the subscriber fell ${MAX_WAITING_EVENTS} events behind`));
    }
    for (const { rule, id } of this.file.state.notified) {
      if (!matches(rule, event)) continue;
      if (id === undefined) void this.#runInTurn(rule, event);
      else if (!signalProcess(id, String(rule.signal))) this.log.warn({ notified: rule.name }, "the process is gone");
    }
  }

  close(): void {
    for (const stream of this.#streams.keys()) this.#end(stream);
    for (const backlog of this.#backlogs.values()) backlog.splice(0);
  }

  #end(stream: Readable): void {
    if (this.#streams.delete(stream)) stream.push(null);
  }

  async #runInTurn(rule: Rule, event: MonitorEvent): Promise<void> {
    const running = this.#backlogs.get(rule);
    if (running) {
      if (running.length < MAX_WAITING_EVENTS) running.push(event);
      else this.log.error({ notified: rule.name, ...event }, "dropped an event: the command is too far behind");
      return;
    }
    const backlog = [event];
    this.#backlogs.set(rule, backlog);
    for (let next = backlog.shift(); next; next = backlog.shift()) await this.#run(rule, next);
    this.#backlogs.delete(rule);
  }

  async #run({ name, command: [program = "", ...args], cwd }: Rule, event: MonitorEvent): Promise<void> {
    const env = { ...process.env, EROPSAR_EVENT: event.type, EROPSAR_ENTITY: event.entity };
    try {
      const child = spawn(program, args, {
        cwd,
        env,
        stdio: ["ignore", "ignore", "inherit"],
        timeout: COMMAND_TIMEOUT_MS,
        killSignal: "SIGKILL",
      });
      const [code, signal] = await once(child, "exit");
      if (code !== 0) this.log.error({ notified: name, code, signal }, "the command failed");
    } catch (error) {
      this.log.error({ notified: name, cause: messageOf(error) }, "the command did not start");
    }
  }
}
