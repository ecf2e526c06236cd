import type { Command } from "commander";
import type { EffectInfo } from "../../effects/admin.js";
import { adminOf } from "../../replica/admin/client.js";
import { addCommand, type Flags, formatTable, print, type Subcommand } from "../command.js";

const KEY = "0b6f3c1e-8a52-4d07-9c1b-5e2f7a90d4c8";

export function register(program: Command): void {
  const group = addCommand(
    program,
    "effects",
    "see and mend side effects that have not finished",
    "eropsar effects list",
  );
  const command = (name: string, summary: string, example: string): Subcommand =>
    addCommand(group, name, summary, `eropsar effects ${name} ${example} --config shop.yaml`).withConfig();

  command("list", "print the unfinished effects, failed ones first", "--failed")
    .option("--failed", "only those that have used up their attempts")
    .option("--payloads", "also print what each handler recorded")
    .withJson()
    .action(async (options: Flags & { failed?: boolean; payloads?: boolean }) => {
      const { failed: failedOnly = false, payloads = false } = options;
      const { effects, unfinished, failed } = await adminOf(options).ask("ListEffects", { failedOnly, payloads });
      print(options, { unfinished, failed, effects: effects.map(asJson) }, () => {
        const head = ["KEY", "EFFECT", "STATE", "ATTEMPTS", "RECORDED", "ERROR", payloads ? "PAYLOAD" : ""];
        const rows = effects.map((e) => [e.key, e.name, e.state, e.attempts, timeOf(e.recordedAt), e.error, e.payload]);
        const cut =
          effects.length < (failedOnly ? failed : unfinished) ? `; the first ${effects.length} are shown` : "";
        const table = rows.length > 0 ? `${formatTable([head, ...rows])}\n` : "";
        return `${table}${unfinished} unfinished, ${failed} of them failed${cut}`;
      });
    });

  const mending = (name: string, summary: string, done: string): Subcommand =>
    command(name, summary, KEY)
      .argument("[keys...]", "as eropsar effects list prints them")
      .option("--all", "every failed effect")
      .action(async (keys: string[], options: Flags & { all?: boolean }, self: Command) => {
        if (keys.length > 0 === Boolean(options.all)) self.error("error: give either keys or --all");
        const { count } = await adminOf(options).ask("MendEffects", { keys, discard: name === "discard" });
        console.log(`${count} ${count === 1 ? "effect" : "effects"} ${done}`);
      });
  mending("retry", "try effects again now, with the same keys and a fresh count of attempts", "will be tried again");
  mending("discard", "drop effects for good; the service is not told", "discarded");
}

function timeOf(milliseconds: number): string {
  return new Date(milliseconds).toISOString();
}

function asJson({ recordedAt, dueAt, payload, ...effect }: EffectInfo): object {
  const times = { recordedAt: timeOf(recordedAt), dueAt: effect.state === "failed" ? null : timeOf(dueAt) };
  return { ...effect, ...times, ...(payload !== "" && { payload: JSON.parse(payload) }) };
}
