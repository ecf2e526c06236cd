import type { Command } from "commander";
import { loadConfig } from "../../config/config.js";
import type { EffectInfo } from "../../effects/admin.js";
import { AdminClient } from "../../replica/admin/client.js";
import type { AdminMethods } from "../../wire/admin.js";
import {
  addCommand,
  type ConfigOptions,
  configOption,
  formatTable,
  type JsonOptions,
  jsonOption,
  print,
} from "../command.js";

const KEY = "0b6f3c1e-8a52-4d07-9c1b-5e2f7a90d4c8";

export function register(program: Command): void {
  const group = addCommand(
    program,
    "effects",
    "see and mend side effects that have not finished",
    "eropsar effects list",
  );
  const command = (name: string, summary: string, example: string): Command =>
    addCommand(group, name, summary, `eropsar effects ${name} ${example} --config shop.yaml`).addOption(configOption());

  command("list", "print the unfinished effects, failed ones first", "--failed")
    .option("--failed", "only those that have used up their attempts")
    .option("--payloads", "also print what each handler recorded")
    .addOption(jsonOption())
    .action(async (options: ConfigOptions & JsonOptions & { failed?: boolean; payloads?: boolean }) => {
      const { failed: failedOnly = false, payloads = false } = options;
      const { effects, unfinished, failed } = await ask(options, "ListEffects", { failedOnly, payloads });
      print(options, { unfinished, failed, effects: effects.map(asJson) }, () => {
        const head = ["KEY", "EFFECT", "STATE", "ATTEMPTS", "RECORDED", "ERROR", payloads ? "PAYLOAD" : ""];
        const rows = effects.map((e) => [e.key, e.name, e.state, e.attempts, timeOf(e.recordedAt), e.error, e.payload]);
        const cut =
          effects.length < (failedOnly ? failed : unfinished) ? `; the first ${effects.length} are shown` : "";
        const table = rows.length > 0 ? `${formatTable([head, ...rows])}\n` : "";
        return `${table}${unfinished} unfinished, ${failed} of them failed${cut}`;
      });
    });

  const mending = (name: string, summary: string, done: string): Command =>
    command(name, summary, KEY)
      .argument("[keys...]", "as eropsar effects list prints them")
      .option("--all", "every failed effect")
      .action(async (keys: string[], options: ConfigOptions & { all?: boolean }, self: Command) => {
        if (keys.length > 0 === Boolean(options.all)) self.error("error: give either keys or --all");
        const { count } = await ask(options, "MendEffects", { keys, discard: name === "discard" });
        console.log(`${count} ${count === 1 ? "effect" : "effects"} ${done}`);
      });
  mending("retry", "try effects again now, with the same keys and a fresh count of attempts", "will be tried again");
  mending("discard", "drop effects for good; the service is not told", "discarded");
}

async function ask<Name extends keyof AdminMethods>(
  options: ConfigOptions,
  name: Name,
  request: AdminMethods[Name][0],
): Promise<AdminMethods[Name][1]> {
  const admin = new AdminClient(loadConfig(options.config));
  const [coordinator] = await admin.ready();
  return admin.call(coordinator, name, request);
}

function timeOf(milliseconds: number): string {
  return new Date(milliseconds).toISOString();
}

function asJson({ recordedAt, dueAt, payload, ...effect }: EffectInfo): object {
  const times = { recordedAt: timeOf(recordedAt), dueAt: effect.state === "failed" ? null : timeOf(dueAt) };
  return { ...effect, ...times, ...(payload !== "" && { payload: JSON.parse(payload) }) };
}
