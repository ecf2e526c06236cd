import { readFileSync } from "node:fs";
import { request as plainRequest } from "node:http";
import { request as tlsRequest } from "node:https";
import { chromium } from "playwright-core";
import { Cluster } from "../support/cluster.js";
import { freeAddress } from "../support/ports.js";

/** A running cluster whose replicas have an httpAddress. `slowdowns` makes the ledger slower on some of them. */
export async function watchedCluster(settings = {}, slowdowns = {}) {
  const cluster = await Cluster.create(settings);
  const replicas = [];
  for (const replica of cluster.settings.replicas) replicas.push({ ...replica, httpAddress: await freeAddress() });
  cluster.configure({ replicas });
  for (const id of cluster.ids) cluster.start(id, { env: { LEDGER_SLOWDOWN: String(slowdowns[id] ?? 1) } });
  try {
    await cluster.ready();
  } catch (error) {
    await cluster.stop();
    throw error;
  }
  return cluster;
}

export const urlOf = (cluster, id, path = "/") => `http://${cluster.replica(id).httpAddress}${path}`;
export const tokenOf = (cluster, id) => readFileSync(cluster.dataOf(id, "admin-token"), "utf8").trim();
export const launchBrowser = () => chromium.launch({ executablePath: "/usr/bin/chromium" });

/** Unlike fetch, it sends the headers that a browser would, Host among them. */
export function http(url, { body, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const request = (url.startsWith("https") ? tlsRequest : plainRequest)(url, { agent: false, ...options });
    request.on("error", reject).on("response", (response) => {
      const done = (chunks) => ({ status: response.statusCode, headers: response.headers, text: chunks.join("") });
      response.setEncoding("utf8").toArray().then(done).then(resolve, reject);
    });
    request.end(body);
  });
}
