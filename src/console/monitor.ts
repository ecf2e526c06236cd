import type { Monitor } from "../monitor/api.js";
import type { RunningReplica } from "../replica/running-replica.js";
import type { MonitorView } from "./page/monitor-view.js";

/** Returns how to ask the agent that the configuration names. Viewers who ask at the same time share one call. */
export function monitorViewer(replica: RunningReplica): () => Promise<MonitorView> {
  const { config, self } = replica;
  const socket = config.detector.agentSocket?.replaceAll("{id}", () => self.id);
  if (socket === undefined) return async () => ({ type: "none" });
  let agent: Promise<Monitor> | undefined;
  let pending: Promise<MonitorView> | undefined;
  replica.onClose(async () => (await agent)?.close());

  const look = async (): Promise<MonitorView> => {
    agent ??= import("../monitor/client.js").then(({ connectAgent }) => connectAgent(socket));
    try {
      // Notified entities are left out: their commands may hold secrets.
      const { id, holdsLease, suspects, entities, targets } = await (await agent).status();
      return { type: "agent", id, holdsLease, suspects, entities, targets };
    } catch {
      return { type: "unreachable" };
    } finally {
      pending = undefined;
    }
  };
  return () => {
    pending ??= look();
    return pending;
  };
}
