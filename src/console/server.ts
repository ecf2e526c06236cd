import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { messageOf, present, UserError } from "../base/errors.js";
import { parseAddress } from "../config/address.js";
import { listenAddressOf } from "../config/config.js";
import type { RunningReplica } from "../replica/running-replica.js";
import { Access, SECURITY_HEADERS } from "./access.js";
import { HttpError, sendText } from "./http.js";
import { type Routes, routesOf } from "./routes.js";

const MAX_CONNECTIONS = 256;
const PATIENCE_MS = 10_000;
const TIMEOUTS = {
  headersTimeout: PATIENCE_MS,
  requestTimeout: PATIENCE_MS,
  handshakeTimeout: PATIENCE_MS,
  connectionsCheckingInterval: PATIENCE_MS,
};

/** Serves probes, metrics and the console; over TLS, with the replica's certificate, if the group uses TLS. */
export async function serveHttp(replica: RunningReplica, httpAddress: string): Promise<void> {
  const { config, tls, logger } = replica;
  const bound = listenAddressOf(config, httpAddress);
  const { host, port } = present(parseAddress(bound), "a checked address");
  const access = new Access(replica, host);
  const routes = routesOf(replica, access);

  const handle = (request: IncomingMessage, response: ServerResponse): void => {
    for (const [name, value] of Object.entries(SECURITY_HEADERS)) response.setHeader(name, value);
    route(routes, access, request, response).catch((error) => {
      const status = error instanceof HttpError ? error.status : 500;
      if (status === 500) logger.error({ err: error }, "an HTTP request failed");
      if (response.headersSent) return void response.destroy();
      if (status === 401) response.setHeader("www-authenticate", "Bearer");
      sendText(response, status, error instanceof HttpError ? error.message : "the request failed; see the log");
    });
  };
  const server = tls
    ? createTlsServer({ ...TIMEOUTS, cert: tls.cert, key: tls.key }, handle)
    : createServer(TIMEOUTS, handle);
  server.maxConnections = MAX_CONNECTIONS;
  replica.onClose(() => server.close().closeAllConnections());
  try {
    await once(server.listen(port, host), "listening");
  } catch (error) {
    const taken = (error as NodeJS.ErrnoException).code === "EADDRINUSE";
    throw new UserError(
      `cannot listen on ${bound}: ${taken ? "another process is listening there" : messageOf(error)}`,
    );
  }
  server.on("error", (error) => logger.error({ err: error }, "the HTTP server could not accept a connection"));
  logger.info({ url: `${tls ? "https" : "http"}://${httpAddress}/` }, "serving the console and metrics");
}

async function route(routes: Routes, access: Access, request: IncomingMessage, response: ServerResponse) {
  const [, path = "", search] = /^([^?]*)(.*)$/.exec(request.url ?? "") ?? [];
  const methods = routes.get(path);
  if (methods === undefined) throw new HttpError(404, "there is no such page; try /, /metrics, /healthz or /readyz");
  const found = methods[request.method === "HEAD" ? "GET" : (request.method ?? "")];
  if (found === undefined) {
    response.setHeader("allow", Object.keys(methods).join(", "));
    throw new HttpError(405, `use ${Object.keys(methods).join(" or ")}`);
  }
  access.check(request, found.level);
  await found.handle({ request, response, query: new URLSearchParams(search) });
}
