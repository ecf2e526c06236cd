import { existsSync, readdirSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { extname, join } from "node:path";
import { packagePath } from "../base/package-path.js";
import type { Monitor } from "../monitor/api.js";
import { adminTokenFile } from "../replica/admin/token.js";
import type { RunningReplica } from "../replica/running-replica.js";
import { conditionOf } from "../telemetry/condition.js";
import { startMetrics } from "../telemetry/metrics.js";
import type { Access, Level } from "./access.js";
import { type Exchange, readJson, send, sendJson, sendText } from "./http.js";
import { startReporter } from "./live/reporter.js";
import { Feed } from "./live/watch.js";
import type { MonitorView, Session } from "./page/frames.js";
import { changePriority, listPriorities } from "./priorities.js";
import { mendWorkflow, viewWorkflows } from "./workflows.js";

interface Route {
  readonly level: Level;
  handle(exchange: Exchange): unknown;
}

/** By path, then method. */
export type Routes = ReadonlyMap<string, Readonly<Record<string, Route>>>;

const ASSET_FOLDERS = ["src/console/static", "dist/console/page"];
const ASSET_TYPES: Readonly<Record<string, string>> = {
  ".html": "text/html; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".svg": "image/svg+xml",
};

export function routesOf(replica: RunningReplica, access: Access): Routes {
  const { router } = replica;
  const { config, self } = replica;
  const registry = startMetrics(replica, router);
  const feed = new Feed(replica);
  replica.onClose(() => feed.close());
  replica.onClose(startReporter(replica));

  const routes = new Map<string, Record<string, Route>>();
  const add = (method: string, path: string, level: Level, handle: Route["handle"]): void =>
    void routes.set(path, { ...routes.get(path), [method]: { level, handle } });

  // A replica without a majority is alive: restarting it would only make the majority harder to get back.
  add("GET", "/healthz", "probe", ({ response }) => sendText(response, 200, "ok"));
  add("GET", "/readyz", "probe", ({ response }) => {
    if (replica.closing) return sendText(response, 503, `Replica ${self.id} is stopping.`);
    const { state, text } = conditionOf(replica, router);
    sendText(response, state === "ready" ? 200 : 503, text);
  });
  add("GET", "/metrics", "public", async ({ response }) =>
    send(response, 200, registry.contentType, await registry.metrics()),
  );
  add("GET", "/api/session", "page", ({ request, response }) => {
    const admin = access.isAdmin(request);
    const tokenFile = access.local ? adminTokenFile(config, self.id) : undefined;
    sendJson(response, { admin, viewer: admin || access.local, tokenFile } satisfies Session);
  });
  add("GET", "/api/live", "viewer", (exchange) => feed.watch(exchange));
  const viewMonitor = monitorViewer(replica);
  add("GET", "/api/monitor", "viewer", async ({ response }) => sendJson(response, await viewMonitor()));
  add("GET", "/api/priorities", "viewer", ({ response, query }) =>
    sendJson(response, listPriorities(replica, query.get("find") ?? "")),
  );
  add("POST", "/api/priorities", "admin", async ({ request, response }) =>
    sendJson(response, await changePriority(replica, await readJson(request))),
  );
  add("GET", "/api/workflows", "viewer", ({ response }) => sendJson(response, viewWorkflows(replica)));
  add("POST", "/api/workflows", "admin", async ({ request, response }) =>
    sendJson(response, await mendWorkflow(replica, await readJson(request))),
  );
  for (const folder of ASSET_FOLDERS.map(packagePath).filter(existsSync)) {
    for (const name of readdirSync(folder)) {
      const type = ASSET_TYPES[extname(name)];
      if (type === undefined) continue;
      add("GET", name === "index.html" ? "/" : `/${name}`, "public", async ({ response }) =>
        send(response, 200, type, await readFile(join(folder, name))),
      );
    }
  }
  return routes;
}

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
