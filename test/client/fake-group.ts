import { createConnection, createServer } from "node:net";
import { onTestFinished } from "vitest";
import { clientInterceptor } from "../../src/client/index.js";
import { connect, invoke, startServer } from "../server/fixture.js";
import { freePort } from "../support/ports.js";
import { until } from "../support/wait.js";

/** Relays TCP to `address`. While it is frozen, connections stay open and nothing moves. */
export async function startRelay(address) {
  const sockets = new Set();
  let frozen = false;
  const server = createServer({ noDelay: true }, (near) => {
    const far = createConnection({ host: "127.0.0.1", port: Number(address.split(":")[1]), noDelay: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.on("data", (data) => to.write(data)).on("error", () => {});
      from.on("close", () => to.destroy());
      if (frozen) from.pause();
    }
  });
  const port = await freePort();
  await new Promise((resolve) => server.listen(port, "127.0.0.1", resolve));
  const relay = {
    address: `127.0.0.1:${port}`,
    freeze(wanted = true) {
      frozen = wanted;
      for (const socket of sockets) frozen ? socket.pause() : socket.resume();
    },
    kill() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
  onTestFinished(relay.kill);
  return relay;
}

/** Real edges on fake gateways, each behind a relay. The first is the coordinator. */
export async function startFakeGroup(size, options) {
  const replicas = [];
  for (const id of "abcde".slice(0, size)) {
    const interceptor = await startServer(options);
    replicas.push({ id, ...interceptor, ...(await startRelay(interceptor.address)) });
  }
  const members = replicas.map(({ id, address }) => ({ id, address }));
  for (const replica of replicas) {
    replica.show = (change) => {
      replica.router.group = { ...replica.router.group, ...change };
      replica.interceptor.viewChanged();
    };
    replica.show({ self: replica.id, replicas: members });
  }
  return replicas;
}

export function intercepted(address, options, credentials, clientOptions = {}, Client = undefined) {
  const interceptor = clientInterceptor(options);
  onTestFinished(() => interceptor.close());
  const client = connect(address, { ...clientOptions, interceptors: [interceptor] }, credentials, Client);
  return Object.assign(client, { interceptor });
}

/** Calls until a call enters at `replica`, and then forgets those calls. */
export async function settleOn(client, replica) {
  replica.router.admissions.length = 0;
  await until(`calls enter at ${replica.id}`, async () => {
    await invoke(client, "Say", {});
    return replica.router.admissions.length > 0;
  });
  replica.router.admissions.length = 0;
}
