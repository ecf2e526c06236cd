import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import { UserError } from "../../base/errors.js";
import { type AdminClient, adminOf } from "../../replica/admin/client.js";
import type { MemberInfo } from "../../wire/admin.js";
import { addCommand, type Flags, formatTable, print, type Subcommand, wholeNumber } from "../command.js";

const POLL_MS = 250;

export function register(program: Command): void {
  const member = addCommand(program, "member", "list and change the group's members", "eropsar member list");
  const command = (usage: string, summary: string, example: string): Subcommand =>
    addCommand(member, usage, summary, `eropsar member ${example} --config shop.yaml`).withConfig();

  command("list", "show the members as the group has decided them", "list")
    .withJson()
    .action((options: Flags) => list(adminOf(options), options));
  command("add <id>", "add a replica of the configuration; it votes once it has caught up", "add d").action(
    (id: string, options: Flags) => add(adminOf(options), id),
  );
  command("remove <id>", "remove a member, which then stops", "remove c").action((id: string, options: Flags) =>
    remove(adminOf(options), id),
  );
  command("replace <old> <new>", "add a replica, wait until it votes, then remove a member", "replace c d")
    .option("--timeout-ms <ms>", "how long the new replica may take to catch up", wholeNumber(1), 3_600_000)
    .action((old: string, heir: string, options: Flags & { timeoutMs: number }) =>
      replace(adminOf(options), old, heir, options.timeoutMs),
    );
}

async function list(admin: AdminClient, options: Flags): Promise<void> {
  const { members, surveys } = await admin.members();
  const rows = members.map(({ id, address, peerAddress, voter }) => {
    const reachable = surveys.some((survey) => survey.id === id && survey.status !== undefined);
    return { id, address, peerAddress, voter, reachable };
  });
  print(options, { members: rows }, () =>
    formatTable([
      ["MEMBER", "ROLE", "ADDRESS", "PEER ADDRESS", "REACHABLE"],
      ...rows.map((m) => [m.id, m.voter ? "voter" : "learner", m.address, m.peerAddress, m.reachable ? "yes" : "no"]),
    ]),
  );
}

async function add(admin: AdminClient, id: string): Promise<void> {
  const replica = admin.config.replicas.find((candidate) => candidate.id === id);
  if (replica === undefined) throw new UserError(`add ${id} and its addresses to the configuration's replicas first`);
  await admin.ask("AddMember", { id, address: replica.address, peerAddress: replica.peerAddress });
  console.log(`${id} is a member; unless it runs already, start it with: eropsar serve --id ${id} --join`);
}

async function remove(admin: AdminClient, id: string): Promise<void> {
  // The leaver stops at the decision, and might not live to answer.
  const ready = await admin.ready();
  await admin.call(ready.find((replica) => replica.id !== id) ?? ready[0], "RemoveMember", { id });
  console.log(`${id} is removed; take it out of the configuration and delete its data directory`);
}

async function replace(admin: AdminClient, old: string, heir: string, timeoutMs: number): Promise<void> {
  if (old === heir) throw new UserError(`to rebuild ${old}, empty its data directory and start it with --join`);
  const find = async (id: string): Promise<MemberInfo | undefined> =>
    (await admin.members()).members.find((member) => member.id === id);
  if ((await find(old)) === undefined) throw new UserError(`${old} is not a member`);
  await add(admin, heir);
  const giveUpAt = performance.now() + timeoutMs;
  while (!(await find(heir).catch(() => undefined))?.voter) {
    if (performance.now() > giveUpAt) {
      throw new UserError(`${heir} has not caught up, so ${old} is still a member; run this command again`);
    }
    await sleep(POLL_MS);
  }
  console.log(`${heir} has caught up and votes`);
  await remove(admin, old);
}
