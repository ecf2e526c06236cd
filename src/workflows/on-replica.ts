import type { FeatureHost, RunningFeature } from "../server/feature.js";
import { countWorkflows, workflowsAdmin } from "./admin.js";
import { Callers } from "./callers.js";
import { Dispatcher } from "./dispatcher.js";
import { timetablesOf } from "./schedules.js";
export function startWorkflows(replica: FeatureHost): RunningFeature {
  const admin = workflowsAdmin(replica);
  if (replica.service.module.workflows === undefined) return { admin };
  new Dispatcher(replica, timetablesOf(replica.service));
  const { follow } = new Callers(replica);
  replica.gauges.push({
    name: "eropsar_workflows",
    help: "Open workflows.",
    label: "state",
    read: () => ({ ...(replica.state && countWorkflows(replica.state.db)) }),
  });
  const methods = replica.service.methods.filter(({ factory }) => factory === "workflows");
  return { admin, followers: Object.fromEntries(methods.map(({ path }) => [path, follow])) };
}
