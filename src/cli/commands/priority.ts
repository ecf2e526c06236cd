import { type Command, InvalidArgumentError } from "commander";
import { messageOf, UserError } from "../../base/errors.js";
import { LIMITS } from "../../base/limits.js";
import { formatPriorityFile, readPriorityFile } from "../../priorities/import-file.js";
import type { PriorityChange, PriorityRow } from "../../priorities/table.js";
import { adminOf } from "../../replica/admin/client.js";
import { addCommand, type Flags, formatTable, print, printable, type Subcommand, wholeNumber } from "../command.js";

export function register(program: Command): void {
  const group = addCommand(program, "priority", "read and change clients' priorities", "eropsar priority set alice 1");
  const command = (name: string, summary: string, example: string): Subcommand =>
    addCommand(group, name, summary, `eropsar priority ${name} ${example}--config shop.yaml`).withConfig();

  command("set", "give a client a priority, from 1 (the highest) to 9", "alice 1 ")
    .argument("<client>", "the client's id", clientId)
    .argument("<priority>", "1 to 9", wholeNumber(1, 9))
    .action(async (client: string, priority: number, options: Flags) => {
      await change(options, { set: [{ client, priority }] });
      console.log(`${printable(client)} has priority ${priority}`);
    });

  command("unset", "take a client out of the table", "alice ")
    .argument("<client>", "the client's id", clientId)
    .action(async (client: string, options: Flags) => {
      await change(options, { unset: [client] });
      console.log(`${printable(client)} is not in the table`);
    });

  command("get", "print the priority in force for a client", "alice ")
    .argument("<client>", "the client's id", clientId)
    .withJson()
    .action(async (client: string, options: Flags) => {
      const [row] = await read(options, client);
      print(options, row, () => String(row?.priority));
    });

  command("list", "print the table", "")
    .withJson()
    .action(async (options: Flags) => {
      const priorities = await read(options);
      const rows = priorities.map(({ client, priority }) => [client, priority]);
      print(options, { priorities }, () => formatTable([["CLIENT", "PRIORITY"], ...rows]));
    });

  command("import", "set the priorities in a CSV file, all or none", "priorities.csv ")
    .argument("<file>", "columns client and priority")
    .option("--replace", "also take out every client that the file does not list")
    .action(async (file: string, options: Flags & { replace?: boolean }) => {
      const set = readPriorityFile(file).map(([client, priority]) => ({ client, priority }));
      await change(options, { set, replace: options.replace ?? false });
      console.log(`imported ${set.length} ${set.length === 1 ? "priority" : "priorities"}`);
    });

  command("export", "print the table as CSV", "")
    .withJson()
    .action(async (options: Flags) => {
      const priorities = await read(options);
      if (options.json) print(options, { priorities }, () => "");
      else process.stdout.write(formatPriorityFile(priorities.map(({ client, priority }) => [client, priority])));
    });
}

function clientId(text: string): string {
  if (text !== "" && Buffer.byteLength(text) <= LIMITS.idBytes) return text;
  throw new InvalidArgumentError(`A client id has 1 to ${LIMITS.idBytes} bytes.`);
}

async function read(options: Flags, client?: string): Promise<PriorityRow[]> {
  const { rows } = await adminOf(options).ask("GetPriorities", { client });
  return rows.toSorted((a, b) => a.priority - b.priority || (a.client < b.client ? -1 : 1));
}

/** Returns once the change is in force on every ready replica. */
async function change(options: Flags, fields: Partial<PriorityChange>): Promise<void> {
  const admin = adminOf(options);
  const replicas = await admin.ready();
  await admin.call(replicas[0], "ChangePriorities", { set: [], unset: [], replace: false, ...fields });
  await Promise.all(
    replicas.map((replica) =>
      admin.call(replica, "CatchUp", {}).catch(async (error) => {
        // One that has gone down since will have the change before it is ready again.
        const status = await admin.call(replica, "Status", {}, 2000).catch(() => undefined);
        if (status?.ready) throw new UserError(`the change is stored, but not yet in force on ${messageOf(error)}`);
      }),
    ),
  );
}
