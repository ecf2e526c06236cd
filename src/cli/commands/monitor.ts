import { once } from "node:events";
import { type Command, InvalidArgumentError, Option } from "commander";
import { UserError } from "../../base/errors.js";
import {
  type AgentStatus,
  EVENT_TYPES,
  type Monitor,
  type MonitorEvent,
  type Notified,
  type Registration,
  type TargetStatus,
} from "../../monitor/api.js";
import { connectAgent } from "../../monitor/client.js";
import { loadMonitorConfig, socketOf } from "../../monitor/config.js";
import type { Entity } from "../../monitor/domain/directory.js";
import { STYLES } from "../../monitor/targets.js";
import { addCommand, type Flags, formatTable, print, type Subcommand, wholeNumber } from "../command.js";

interface AgentOptions extends Flags {
  readonly config: string;
  readonly id: string;
}

/** Adds a command that names an agent. The example is what follows the command's own name. */
function agentCommand(parent: Command, usage: string, summary: string, example = ""): Subcommand {
  const path = [parent.parent?.parent?.name(), parent.parent?.name(), parent.name(), usage.split(" ")[0]];
  return addCommand(parent, usage, summary, `${path.filter(Boolean).join(" ")} --id a ${example}`.trimEnd())
    .option("-c, --config <file>", "the domain's configuration", "./monitor.yaml")
    .addOption(new Option("--id <id>", "this host's agent").env("EROPSAR_AGENT").makeOptionMandatory());
}

/** An action that gets the agent, the command's own options and its arguments. */
function withAgent<Options, Args extends unknown[] = [string]>(
  act: (agent: Monitor, options: Options, ...args: Args) => Promise<void>,
): (this: Command) => Promise<void> {
  return async function () {
    const { config, id, ...options } = this.opts<AgentOptions>();
    const agent = connectAgent(socketOf(loadMonitorConfig(config), id));
    try {
      await act(agent, options as Options, ...(this.processedArgs as Args));
    } finally {
      await agent.close();
    }
  };
}

function found<T>(value: T | undefined, what: string): T {
  if (value === undefined) throw new UserError(`this agent knows no ${what}`);
  return value;
}

function withFilter(command: Command): Command {
  const parseEvents = (text: string): string[] => {
    const types = text.split(",").map((type) => type.trim());
    if (types.every((type) => EVENT_TYPES.some((known) => known === type))) return [...new Set(types)];
    throw new InvalidArgumentError(`Use any of ${EVENT_TYPES.join(",")}.`);
  };
  return command
    .option("--entity <id>", "only for this AGENT or AGENT/NAME")
    .option("--events <types>", `only these, of ${EVENT_TYPES.join(",")}`, parseEvents);
}

type Filter = { entity?: string; events?: MonitorEvent["type"][] };

function registerAgent(monitor: Command): void {
  agentCommand(monitor, "agent", "run this host's agent").action(async ({ config, id }: AgentOptions) => {
    const stopped = Promise.race(["SIGINT", "SIGTERM"].map((signal) => once(process, signal)));
    const { startAgent } = await import("../../monitor/agent.js");
    const agent = await startAgent(loadMonitorConfig(config), id);
    await stopped;
    await agent.close();
  });
  agentCommand(monitor, "status", "show the lease, the joining order, the elected leader and the agreed suspects")
    .withJson()
    .action(withAgent(async (agent, options: Flags) => print(options, await agent.status(), statusText)));
  withFilter(agentCommand(monitor, "events", "print each event as a JSON line", "--events failure")).action(
    withAgent(async (agent, filter: Filter) => {
      for await (const event of await agent.subscribe(filter)) {
        if (!process.stdout.writable) return;
        process.stdout.write(`${JSON.stringify(event)}\n`);
      }
    }),
  );
}

function registerEntities(monitor: Command): void {
  const registering = (command: Subcommand): Subcommand =>
    command
      .requiredOption("--bound-ms <ms>", "detect its failure within this time", wholeNumber(1))
      .option("--fence", "kill it before this host's lease runs out")
      .withJson()
      .action(
        withAgent(async (agent, options: Registration & Flags, name: string, command?: string[]) => {
          const { boundMs, fence, pid } = options;
          const entity = await agent.register({ name, boundMs, fence, pid, command, cwd: process.cwd() });
          print(options, entity, () => entitiesText([entity]));
        }),
      );
  registering(
    agentCommand(monitor, "add <name>", "monitor a running process", "db --pid 4242 --bound-ms 500"),
  ).requiredOption("--pid <pid>", "the process", wholeNumber(1));
  const launchExample = "web --bound-ms 2500 --fence -- node server.mjs";
  registering(agentCommand(monitor, "launch <name> <command...>", "start a process and monitor it", launchExample));
  agentCommand(monitor, "remove <name>", "stop monitoring a process of this host", "db").action(
    withAgent((agent, _options, name) => agent.unregister(name)),
  );
  const lists = [
    ["list", "the domain's hosts and processes", undefined],
    ["correct", "the entities that are correct", "correct"],
    ["faulty", "the entities that have failed", "failed"],
  ] as const;
  for (const [name, what, wanted] of lists) {
    agentCommand(monitor, name, `list ${what}`)
      .withJson()
      .action(
        withAgent(async (agent, options: Flags) => {
          const { entities } = await agent.status();
          const listed = entities.filter(({ state }) => (wanted ?? state) === state);
          print(options, listed, entitiesText);
        }),
      );
  }
  agentCommand(monitor, "find <entity>", "show one host or process", "b/web")
    .withJson()
    .action(
      withAgent(async (agent, options: Flags, id) => {
        const entity = (await agent.status()).entities.find((candidate) => candidate.id === id);
        print(options, found(entity, `entity ${id}; write AGENT or AGENT/NAME`), (one) => entitiesText([one]));
      }),
    );
}

function registerNotified(monitor: Command): void {
  const example = "takeover --entity b/web --events failure -- ./take-over";
  const notify = addCommand(
    monitor,
    "notify",
    "send a signal or run a command on events",
    "eropsar monitor notify list --id a",
  );
  withFilter(agentCommand(notify, "add <name> [command...]", "notify a process or a command", example))
    .option("--pid <pid>", "the process to signal", wholeNumber(1))
    .option("--signal <name>", "the signal, such as SIGUSR2")
    .action(
      withAgent((agent, options: Filter, name: string, command: string[]) =>
        agent.addNotified({ ...options, name, command, cwd: process.cwd() }),
      ),
    );
  agentCommand(notify, "list", "list what this agent notifies")
    .option("--entity <id>", "only those that hear of this entity")
    .withJson()
    .action(
      withAgent(async (agent, options: Filter & Flags) => {
        const { notified } = await agent.status();
        const listed = notified.filter(({ entity }) => !entity || (options.entity ?? entity) === entity);
        print(options, listed, notifiedText);
      }),
    );
  agentCommand(notify, "find <name>", "show one notified entity", "takeover")
    .withJson()
    .action(
      withAgent(async (agent, options: Flags, name) => {
        const rule = (await agent.status()).notified.find((candidate) => candidate.name === name);
        print(options, found(rule, `notified entity ${name}`), (one) => notifiedText([one]));
      }),
    );
  agentCommand(notify, "remove <name>", "stop notifying", "takeover").action(
    withAgent((agent, _options, name) => agent.removeNotified(name)),
  );
}

function registerTargets(monitor: Command): void {
  const target = addCommand(
    monitor,
    "target",
    "watch other agents with adaptive detectors",
    "eropsar monitor target list --id a",
  );
  agentCommand(target, "set <agent>", "add a target, or change how it is watched", "b --style dual --detector phi")
    .addOption(new Option("--style <style>", "who sends first").choices(STYLES))
    .option("--detector <name>", "nfd-e, phi or PREDICTOR+MARGIN, such as brown+error")
    .option("--period-ms <ms>", "the time between heartbeats", wholeNumber(1))
    .option("--margin-ms <ms>", "how late a heartbeat may always be", wholeNumber(0))
    .action(withAgent((agent, options: object, id) => agent.setTarget({ ...options, id })));
  agentCommand(target, "remove <agent>", "stop watching a target", "b").action(
    withAgent((agent, _options, id) => agent.removeTarget(id)),
  );
  agentCommand(target, "list", "list the targets, with each link's loss and delay variance")
    .withJson()
    .action(withAgent(async (agent, options: Flags) => print(options, (await agent.status()).targets, targetsText)));
  agentCommand(target, "quality <agent>", "show how every detector fares on a target's heartbeats", "b")
    .withJson()
    .action(
      withAgent(async (agent, options: Flags, id) => {
        const watched = (await agent.status()).targets.find((candidate) => candidate.id === id);
        print(options, found(watched, `target ${id}`).qualities, qualitiesText);
      }),
    );
}

export function register(program: Command): void {
  const summary = "detect the failures of hosts and processes";
  const monitor = addCommand(
    program,
    "monitor",
    summary,
    "eropsar monitor agent --id a",
    "eropsar monitor list --id a",
  );
  registerAgent(monitor);
  registerEntities(monitor);
  registerNotified(monitor);
  registerTargets(monitor);
}

function milliseconds(value: number | undefined): string {
  return value === undefined ? "-" : `${Math.round(value)} ms`;
}

function statusText({ id, holdsLease, members, elected, suspects }: AgentStatus): string {
  return formatTable([
    ["agent", id],
    ["lease", holdsLease ? "held" : "not held"],
    ["joining order", members.join(", ") || "-"],
    ["elected", elected ?? "-"],
    ["agreed suspects", suspects.join(", ") || "-"],
  ]);
}

function entitiesText(entities: readonly Entity[]): string {
  return formatTable([
    ["ENTITY", "STATE", "PID", "FENCED", "BOUND", "LAST HEARD"],
    ...entities.map(({ id, state, pid, fenced, boundMs, heardMsAgo }) => [
      id,
      state,
      pid ?? "-",
      fenced ? "yes" : "no",
      milliseconds(boundMs),
      milliseconds(heardMsAgo),
    ]),
  ]);
}

function notifiedText(notified: readonly Notified[]): string {
  return formatTable([
    ["NAME", "ENTITY", "EVENTS", "ACTION"],
    ...notified.map(({ name, entity, events, pid, signal, command }) => [
      name,
      entity ?? "all",
      events?.join(",") || "all",
      pid === undefined ? JSON.stringify(command) : `${signal} to ${pid}`,
    ]),
  ]);
}

function targetsText(targets: readonly TargetStatus[]): string {
  return formatTable([
    ["TARGET", "STATE", "STYLE", "DETECTOR", "PERIOD", "MARGIN", "ROUTE", "LOSS", "VARIANCE"],
    ...targets.map(({ id, state, style, detector, periodMs, marginMs, route, loss, variance }) => [
      id,
      state,
      style,
      detector,
      milliseconds(periodMs),
      milliseconds(marginMs),
      route,
      loss.toFixed(5),
      variance.toFixed(2),
    ]),
  ]);
}

export function qualitiesText(qualities: TargetStatus["qualities"]): string {
  return formatTable([
    ["DETECTOR", "DETECTION", "MISTAKES", "RECURRENCE", "DURATION", "ACCURACY"],
    ...qualities.map(({ detector, detectionMs, mistakes, recurrenceMs, mistakeMs, accuracy }) => [
      detector,
      milliseconds(detectionMs),
      mistakes,
      milliseconds(recurrenceMs),
      milliseconds(mistakeMs),
      accuracy.toFixed(6),
    ]),
  ]);
}
