import { messageOf } from "../base/errors.js";
import type { PriorityChange } from "../priorities/table.js";
import { AdminClient } from "../replica/admin/client.js";
import type { Scenario } from "./scenario.js";
import type { Target } from "./target.js";

/**
 * Lists the scenario's clients in the cluster's priority table while `run` lasts, and tells it their priorities.
 * An entry that is there already is the operator's, and stays as it is.
 */
export async function withPriorities<T>(
  { config, cluster }: Pick<Target, "config" | "cluster">,
  { clients }: Scenario,
  run: (priorities: ReadonlyMap<string, number>) => Promise<T>,
): Promise<T> {
  const wanted = new Map(clients.flatMap(({ id, priority }) => (priority === undefined ? [] : [[id, priority]])));
  if (config === undefined || wanted.size === 0) return run(wanted);

  let listed = new Map<string, number>();
  let undo = async (): Promise<void> => {};
  try {
    const admin = new AdminClient(config);
    const { rows } = await admin.ask("GetPriorities", {});
    listed = new Map(rows.map(({ client, priority }) => [client, priority]));
    const set = [...wanted]
      .map(([client, priority]) => ({ client, priority }))
      .filter(({ client }) => !listed.has(client));
    // A temporary cluster goes with its table, and a fault may have left it without a majority.
    if (cluster === undefined) undo = () => change(admin, { unset: set.map(({ client }) => client) });
    await change(admin, { set });
    listed = new Map([...wanted, ...listed]);
  } catch (error) {
    console.error(`Note: the scenario's priorities could not be set, so the cluster's own apply: ${messageOf(error)}`);
  }
  for (const [client, priority] of wanted) {
    if ((listed.get(client) ?? priority) !== priority)
      console.error(`Note: ${client} keeps priority ${listed.get(client)} from the table`);
  }
  try {
    return await run(listed);
  } finally {
    await undo().catch((error) =>
      console.error(`Note: the scenario's clients may still be in the priority table: ${messageOf(error)}`),
    );
  }
}

async function change(admin: AdminClient, fields: Partial<PriorityChange>): Promise<void> {
  const replicas = await admin.ready();
  await admin.call(replicas[0], "ChangePriorities", { set: [], unset: [], replace: false, ...fields });
  await Promise.allSettled(replicas.map((replica) => admin.call(replica, "CatchUp", {})));
}
