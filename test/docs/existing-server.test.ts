import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import { credentials } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { Shop } from "../support/bare-shop.js";
import { call } from "../support/cluster.js";
import { freeAddress } from "../support/ports.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";

const guide = readFileSync("docs/guides/existing-server.md", "utf8");
const block = (name) => new RegExp(`<!-- ${name} -->\n\`\`\`\\w+\n([^]*?)\`\`\`\n`).exec(guide)[1];
const without = (sign) => block("difference").replace(new RegExp(`^[${sign}].*\n|^[-+ ]`, "gm"), "");

/** A user's project that has eropsar installed. */
function project(files) {
  const folder = scratchFolder(files);
  cpSync("examples/shop", join(folder, "shop"), { recursive: true });
  mkdirSync(join(folder, "node_modules"));
  symlinkSync(resolve("."), join(folder, "node_modules/eropsar"));
  for (const name of ["@grpc", "better-sqlite3"])
    symlinkSync(resolve("node_modules", name), join(folder, "node_modules", name));
  return (argument) => {
    const child = spawn(process.execPath, ["server.mjs", argument], {
      cwd: folder,
      stdio: ["ignore", "ignore", "inherit"],
    });
    const ended = once(child, "exit");
    const kill = () => [child.kill("SIGKILL"), ended][1];
    onTestFinished(kill);
    return kill;
  };
}

async function shopAt(address) {
  const client = new Shop(address, credentials.createInsecure(), { "grpc.max_reconnect_backoff_ms": 200 });
  onTestFinished(() => client.close());
  await until(`${address} answers`, () => call(client, "Audit"));
  return client;
}

const buy = (client) => call(client, "Checkout", { customerId: "customer-1", items: [{ productId: 1, quantity: 1 }] });

test("the guide's bare server runs, and is what its difference starts from", async () => {
  expect(without("+")).toBe(block("bare"));
  const address = await freeAddress();
  project({ "server.mjs": block("bare") })(address);
  expect(await buy(await shopAt(address))).toMatchObject({ id: "5001", totalCents: "3899" });
});

test("with the guide's difference, the same shop survives a crash", async () => {
  const addresses = [];
  while (addresses.length < 6) addresses.push(await freeAddress());
  const unused = [...addresses];
  const configuration = block("configuration").replace(/127\.0\.0\.1:\d+/g, () => unused.shift());
  const [killA] = ["a", "b", "c"].map(project({ "server.mjs": without("-"), "eropsar.yaml": configuration }));
  const [a, b] = await Promise.all([0, 2, 4].map((index) => shopAt(addresses[index])));
  expect(await buy(a)).toMatchObject({ id: "5001", totalCents: "3899" });
  await killA();
  expect(await buy(b)).toMatchObject({ id: "5002" });
});
