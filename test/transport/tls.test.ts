import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Client, credentials, Metadata, Server, status } from "@grpc/grpc-js";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { clientInterceptor, fetchReply, submit } from "../../src/client/index.js";
import { Authority } from "../../src/transport/certificates.js";
import { greeting } from "../../src/transport/handshake.js";
import { LINK_PATH } from "../../src/transport/link.js";
import { SNAPSHOT_PATH } from "../../src/transport/snapshot-stream.js";
import { serverCredentials } from "../../src/transport/tls.js";
import { adminDefinition } from "../../src/wire/admin.js";
import { asBytes } from "../../src/wire/rpc.js";
import { intercepted } from "../client/fake-group.js";
import { configureAnother, linesOf, logged, stopsWith, succeeds, votersAre } from "../replica/support.js";
import { listen } from "../server/fixture.js";
import { Cluster, call, eropsar, Ledger } from "../support/cluster.js";
import { freeAddress } from "../support/ports.js";
import { until } from "../support/wait.js";

let cluster: Cluster;
const certs = (...names) => join(cluster.folder, "certs", ...names);

/** Trusts our authority, and shows the named certificate, if any. */
function holding(name) {
  const [key, cert] = [".key", ".pem"].map((end) => (name ? readFileSync(certs(name + end)) : null));
  return credentials.createSsl(readFileSync(certs("ca.pem")), key, cert);
}

function open(Class, address, channelCredentials, options = {}) {
  const client = new Class(address.replace("127.0.0.1", "localhost"), channelCredentials, options);
  onTestFinished(() => client.close());
  return client;
}

/** How a call to replica a's peer address ends, or "accepted" at its first frame. */
function knock(channelCredentials, path, metadata, request = Buffer.alloc(0)) {
  const client = open(Client, cluster.replica("a").peerAddress, channelCredentials);
  return new Promise((resolve) => {
    const stream = client.makeServerStreamRequest(path, asBytes, asBytes, request, metadata);
    stream.on("data", () => resolve("accepted")).on("error", ({ code }) => resolve(status[code]));
  });
}

beforeAll(async () => {
  cluster = await Cluster.create();
  const printed = await succeeds(cluster, "certs", "--client", "till", "--client", "bot_1");
  expect(printed).toContain('cert: "certs/{id}.pem"');
  const other = new Authority(certs("other"));
  other.issue({ name: "b", commonName: "eropsar-replica-b", hosts: ["127.0.0.1"] });
  other.issue({ name: "admin", commonName: "eropsar-admin", hosts: [] });
  other.issue({ name: "till", commonName: "till", hosts: [] });
  const tls = { ca: "certs/ca.pem", cert: "certs/{id}.pem", key: "certs/{id}.key" };
  cluster.configure({ tls, identity: { from: "certificate" }, logLevel: "trace" });
  for (const id of cluster.ids) cluster.start(id);
  await cluster.ready();
  await cluster.setPriorities({ till: 1 });
});
afterAll(() => cluster.stop());

test("a client is who its certificate says, and gets neither another's priority nor another's reply", async () => {
  const as = (name) => open(Ledger, cluster.replica("a").address, holding(name));
  const [till, bot] = [as("clients/till"), as("clients/bot_1")];
  const order = (client, options) => call(client, "Append", { text: "order" }, { requestId: "1", ...options });
  expect(await order(till)).toMatchObject({ count: 1, trailers: { "eropsar-priority": "1" } });
  expect(await order(bot)).toMatchObject({ count: 2, trailers: { "eropsar-priority": "5" } });
  await expect(order(bot, { clientId: "till" })).rejects.toMatchObject({ code: status.PERMISSION_DENIED });

  const ticket = await submit(till, "Append", { text: "ticket" });
  expect(await fetchReply(till, "Append", ticket)).toMatchObject({ count: 3 });
  await expect(fetchReply(bot, "Append", ticket)).rejects.toMatchObject({ code: status.NOT_FOUND });

  for (const stranger of [as("other/till"), as(undefined), cluster.plainClient("a")]) {
    await expect(order(stranger, { requestId: "2" })).rejects.toMatchObject({ code: status.UNAVAILABLE });
  }
  expect(await linesOf(till)).toEqual(["order", "order", "ticket"]);
});

test("the interceptor and load reach an IP address, and refuse one that the certificate does not list", async () => {
  const { address } = cluster.replica("a");
  const list = (to, options) => call(intercepted(to, {}, holding("clients/till"), {}, Ledger), "List", {}, options);
  expect(await list(address)).toHaveProperty("count");

  const [server, unlisted] = [new Server(), (await freeAddress()).replace("127.0.0.1", "127.0.0.2")];
  server.addService(Ledger.service, { List: (_call, callback) => callback(null, {}) });
  const [ca, cert, key] = ["ca.pem", "a.pem", "a.key"].map((name) => readFileSync(certs(name)));
  await listen(server, unlisted, serverCredentials({ ca, cert, key }, false));
  await until("the certificate is refused", async () => {
    const { details } = await list(unlisted, { timeoutMs: 500 }).catch((error) => error);
    return /127\.0\.0\.2 is not in the cert's list/.test(details);
  });

  const own = ["--cert", certs("clients/till.pem"), "--key", certs("clients/till.key")];
  const load = await cluster.run("load", "--call", "test.Ledger/List", "--duration", "200ms", "--json", ...own);
  expect(load, load.stderr).toMatchObject({ code: 0 });
  expect(JSON.parse(load.stdout).target).toBe("cluster test");
});

test("only a replica's own certificate opens a link or gets a snapshot", async () => {
  const claiming = (id) => greeting({ cluster: "test", id, peerAddress: cluster.replica("b").peerAddress }, "a");
  const first = Buffer.of(0, 0);
  expect(await knock(holding("b"), SNAPSHOT_PATH, claiming("b"), first)).toBe("accepted");
  for (const path of [LINK_PATH, SNAPSHOT_PATH]) {
    for (const name of ["c", "admin", "clients/till"]) {
      expect(await knock(holding(name), path, claiming("b"), first), name).toBe("PERMISSION_DENIED");
    }
    for (const wrong of [holding("other/b"), holding(undefined), credentials.createInsecure()]) {
      expect(await knock(wrong, path, claiming("b"), first)).toBe("UNAVAILABLE");
    }
  }
});

test("no admin call is served without the operator's certificate or the token", async () => {
  const bearing = (token) => Metadata.fromHttp2Headers({ authorization: `Bearer ${token}` });
  const { Status, ...others } = adminDefinition();
  for (const { path } of [Status, ...Object.values(others)]) {
    expect(await knock(holding("clients/till"), path, bearing("a-guess-at-the-token")), path).toBe("UNAUTHENTICATED");
  }
  expect(await knock(holding("b"), Status.path, new Metadata())).toBe("UNAUTHENTICATED");
  expect(await knock(holding("other/admin"), Status.path, new Metadata())).toBe("UNAVAILABLE");
  expect(await knock(holding("admin"), Status.path, new Metadata())).toBe("accepted");
  const token = readFileSync(cluster.dataOf("a", "admin-token"), "utf8").trim();
  expect(await knock(holding("b"), Status.path, bearing(token))).toBe("accepted");
});

test("certs serves a new member, which joins; backup and failover work over TLS", async () => {
  const authority = readFileSync(certs("ca.pem"));
  await configureAnother(cluster, "d");
  cluster.start("d", { env: { EROPSAR_TLS_CERT: certs("b.pem"), EROPSAR_TLS_KEY: certs("b.key") } });
  const printed = await succeeds(cluster, "certs");
  expect(printed.match(/^made .*/gm)).toEqual([`made  ${certs("d")}.{pem,key}`]);
  expect(readFileSync(certs("ca.pem")).equals(authority)).toBe(true);
  for (const name of ["ca", "d", "admin", "clients/till"])
    expect(statSync(certs(`${name}.key`)).mode & 0o777).toBe(0o600);
  await stopsWith(cluster, "d", /tls.cert must have the common name eropsar-replica-d/);

  await cluster.admin.call(cluster.replica("a"), "AddMember", cluster.replica("d"));
  cluster.start("d", { args: ["--join"] });
  await succeeds(cluster, "backup", join(cluster.folder, "backup"));
  await votersAre(cluster, "a", [..."abcd"]);

  const interceptor = clientInterceptor();
  onTestFinished(() => interceptor.close());
  const client = open(Ledger, cluster.replica("a").address, holding("clients/till"), { interceptors: [interceptor] });
  const { count } = await call(client, "Append", { text: "before" });
  await cluster.kill("a");
  expect(await call(client, "Append", { text: "after" })).toMatchObject({ count: count + 1 });
  await logged(cluster, "b", /no link to replica a/);
  for (const id of cluster.ids) expect(cluster.log(id)).not.toMatch(/PRIVATE KEY|Bearer|a-guess/);
});

test("no client gets an operator's certificate, and no replica listens beyond loopback without TLS", async () => {
  const file = join(cluster.folder, "exposed.json");
  writeFileSync(file, JSON.stringify({ ...cluster.settings, tls: undefined, identity: {}, listenHost: "0.0.0.0" }));
  const [certified, exposed] = await Promise.all([
    cluster.run("certs", "--client", "eropsar-admin"),
    eropsar(["serve", "--id", "a", "--config", file]),
  ]);
  expect(certified.code).toBe(2);
  expect(exposed).toMatchObject({ code: 1, stderr: expect.stringContaining("beyond loopback and there is no TLS") });
});
