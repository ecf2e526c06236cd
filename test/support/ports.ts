import { createServer } from "node:net";

// Below the kernel's ephemeral range, so that an outgoing connection cannot take the port of a restarting replica.
const FIRST_PORT = 10_000;
const PORT_COUNT = 22_000;
let next = (process.pid * 211) % PORT_COUNT;

function isFree(port) {
  return new Promise((resolve) => {
    const server = createServer();
    server.once("error", () => resolve(false));
    server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
  });
}

/** A loopback port that is free now and that this process has not handed out lately. */
export async function freePort() {
  for (let tries = 0; tries < 1000; tries++) {
    const port = FIRST_PORT + (next++ % PORT_COUNT);
    if (await isFree(port)) return port;
  }
  throw new Error("no free loopback port");
}

export async function freeAddress() {
  return `127.0.0.1:${await freePort()}`;
}
