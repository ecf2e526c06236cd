import { isLoopback, parseAddress } from "./address.js";
import type { KeyPath, Problem } from "./problems.js";
import type { Config } from "./schema.js";

/** What is wrong between settings that are each right alone. */
export function* conflictsIn(config: Config): Generator<Problem> {
  const { queue, priority, starvationGuard, detector, identity } = config;
  yield* repeatedIds(config);
  yield* addressProblems(config);
  if (queue.perClient > queue.requests) {
    yield { path: ["queue", "perClient"], message: `use at most queue.requests, which is ${queue.requests}` };
  }
  if (priority.query !== undefined && priority.file !== undefined) {
    yield { path: ["priority", "file"], message: "priorities have one source; remove either query or file" };
  }
  const source = priority.query === undefined ? priority.file && "file" : "query";
  if (source !== undefined && priority.policies.every(({ kind }) => kind !== "clients")) {
    yield { path: ["priority", source], message: "no policy reads it; add { kind: clients } to priority.policies" };
  }
  const sqlClients = config.sql ? config.sql.readers.length + config.sql.writers.length : 0;
  if (sqlClients > 0 && identity.from === "metadata" && config.tls !== undefined && !config.insecure) {
    yield { path: ["sql"], message: "any caller could claim a listed client id; set identity.from to check ids" };
  }
  if (starvationGuard && Object.values(starvationGuard).every((limit) => limit === undefined)) {
    yield { path: ["starvationGuard"], message: "give afterMs, afterDisplacements or both, or remove the guard" };
  }
  if (detector.timeoutMs <= detector.heartbeatMs) {
    const message = `make timeoutMs (${detector.timeoutMs}) longer than heartbeatMs (${detector.heartbeatMs})`;
    yield { path: ["detector"], message };
  }
  if (identity.from === "certificate" && config.tls === undefined) {
    yield { path: ["identity", "from"], message: "certificates need TLS; add tls: { ca, cert, key }" };
  }
  if (identity.from === "token" && identity.tokensFile === undefined) {
    yield { path: ["identity", "from"], message: "tokens need a file; add identity.tokensFile" };
  }
  if (identity.from !== "token" && identity.tokensFile !== undefined) {
    const message = `tokens are not checked while identity.from is ${identity.from}; set it to token`;
    yield { path: ["identity", "tokensFile"], message };
  }
}

function* repeatedIds({ replicas }: Config): Generator<Problem> {
  // Ids name folders, and some file systems ignore case.
  const ids = replicas.map(({ id }) => id.toLowerCase());
  for (const [index, id] of ids.entries()) {
    const first = ids.indexOf(id);
    if (first === index) continue;
    yield { path: ["replicas", index, "id"], message: `replicas[${first}] has this id too; give each its own` };
  }
}

function* addressProblems(config: Config): Generator<Problem> {
  const owners = new Map<string, string>();
  const hosts: { path: KeyPath; host: string }[] = [];
  for (const [index, replica] of config.replicas.entries()) {
    for (const key of ["address", "peerAddress", "httpAddress"] as const) {
      const address = parseAddress(replica[key] ?? "");
      if (address === undefined) continue;
      const path = ["replicas", index, key];
      const socket = `${address.host.toLowerCase().replace(/^localhost$/, "127.0.0.1")} ${address.port}`;
      const owner = owners.get(socket);
      if (owner !== undefined) yield { path, message: `${replica[key]} is already ${owner}; use another port` };
      owners.set(socket, owner ?? `the ${key} of replica ${replica.id}`);
      hosts.push({ path, host: address.host });
    }
  }
  if (config.listenHost !== undefined) hosts.push({ path: ["listenHost"], host: config.listenHost });
  const exposed = hosts.find(({ host }) => !isLoopback(host));
  if (exposed === undefined || config.tls !== undefined || config.insecure) return;
  const fix = "add tls: { ca, cert, key }, or set insecure: true on a network that you trust";
  yield { path: exposed.path, message: `${exposed.host} is beyond loopback and there is no TLS; ${fix}` };
}
