import type { Command } from "commander";
import { adminOf } from "../../replica/admin/client.js";
import { addCommand, type Flags, formatTable, print, type Subcommand, wholeNumber } from "../command.js";

export function register(program: Command): void {
  const group = addCommand(program, "workflows", "see, cancel and retry open workflows", "eropsar workflows list");
  const command = (name: string, summary: string, example: string): Subcommand =>
    addCommand(group, name, summary, `eropsar workflows ${name} ${example} --config shop.yaml`).withConfig();

  command("list", "print the open workflows, stuck ones first", "--stuck")
    .option("--stuck", "only those that cannot go on")
    .withJson()
    .action(async (options: Flags & { stuck?: boolean }) => {
      const { workflows, ...counts } = await adminOf(options).ask("ListWorkflows", {
        stuckOnly: options.stuck ?? false,
      });
      const listed = workflows.map((one) => ({ ...one, startedAt: timeOf(one.startedAt), dueAt: timeOf(one.dueAt) }));
      print(options, { ...counts, workflows: listed }, () => {
        const head = ["ID", "METHOD", "STATE", "KEY", "STARTED", "DUE", "DETAIL"];
        const rows = listed.map((w) => [
          w.id,
          w.method.slice(1),
          w.state,
          w.key,
          w.startedAt ?? "",
          w.dueAt ?? "",
          w.detail,
        ]);
        const { running, waiting, stuck } = counts;
        const cut =
          rows.length < (options.stuck ? stuck : running + waiting + stuck)
            ? `; the first ${rows.length} are shown`
            : "";
        const table = rows.length > 0 ? `${formatTable([head, ...rows])}\n` : "";
        return `${table}${running} running, ${waiting} waiting, ${stuck} stuck${cut}`;
      });
    });

  const mending = (name: string, summary: string, done: string): Command =>
    command(name, summary, "42")
      .argument("[ids...]", "as eropsar workflows list prints them", (id, ids: number[] = []) => [
        ...ids,
        wholeNumber(1)(id),
      ])
      .option("--stuck", "every stuck workflow")
      .action(async (ids: number[], options: Flags & { stuck?: boolean }, self: Command) => {
        if (ids.length > 0 === Boolean(options.stuck)) self.error("error: give either ids or --stuck");
        const { count } = await adminOf(options).ask("MendWorkflows", { ids, cancel: name === "cancel" });
        console.log(`${count} ${count === 1 ? "workflow" : "workflows"} ${done}`);
      });
  mending("retry", "try stuck workflows again now", "will be tried again");
  mending("cancel", "make workflows throw from their next sleep, wait or repeat; a stuck one just ends", "cancelled");
}

function timeOf(milliseconds: number): string | null {
  return milliseconds === 0 ? null : new Date(milliseconds).toISOString();
}
