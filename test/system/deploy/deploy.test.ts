import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import { packagePath } from "../../../src/base/package-path.js";
import { loadConfig } from "../../../src/config/config.js";
import { scratchFolder } from "../../support/scratch.js";
import { until } from "../../support/wait.js";
import { deployed, Site } from "./site.js";

const TOKEN = "a-token-for-this-test-alone";
const instruction = (name) => new RegExp(`^${name} (.*)`, "m").exec(deployed("Dockerfile"))[1];
const image = {
  entrypoint: JSON.parse(instruction("ENTRYPOINT")),
  command: JSON.parse(instruction("CMD")),
  env: Object.fromEntries(Array.from(instruction("ENV").matchAll(/(\S+)=(\S+)/g), ([, name, value]) => [name, value])),
};
const resources = parseAllDocuments(deployed("kubernetes/resources.yaml")).map((document) => document.toJS());
const resource = (kind, name) => resources.find((each) => each.kind === kind && each.metadata.name === name);
const modelOf = ({ apiVersion, kind }) => `kubernetes-models/${apiVersion}/${kind}`;
const replicasOf = (folder) => loadConfig(packagePath(`deploy/${folder}/eropsar.yaml`), {}).replicas;
const hostOf = ({ peerAddress }) => peerAddress.split(":")[0];

async function containerSite() {
  const site = await Site.open();
  site.link(/^COPY --from=build \S+ (\S+)/m.exec(deployed("Dockerfile"))[1], packagePath(""));
  return site;
}

test("the Kubernetes resources fit their schemas and the configuration", async () => {
  for (const each of resources) {
    const { [each.kind]: Model } = await import(/* @vite-ignore */ modelOf(each));
    new Model(each).validate();
    expect(() => new Model({ ...each, metadata: { name: 7 } }).validate()).toThrow();
  }
  const { metadata, spec } = resource("StatefulSet", "shop");
  const { namespace } = parse(deployed("kubernetes/kustomization.yaml"));
  const pods = Array.from({ length: spec.replicas }, (_, ordinal) => `${metadata.name}-${ordinal}`);
  expect(replicasOf("kubernetes").map((replica) => [replica.id, hostOf(replica)])).toEqual(
    pods.map((pod) => [pod, `${pod}.${spec.serviceName}.${namespace}.svc.cluster.local`]),
  );
  // Without either of these, no pod would ever be ready.
  expect(spec.podManagementPolicy).toBe("Parallel");
  expect(resource("Service", spec.serviceName).spec.publishNotReadyAddresses).toBe(true);
  expect(resource("PodDisruptionBudget", "shop").spec.maxUnavailable).toBeLessThan(spec.replicas / 2);
});

test("the pods' command and probes work over TLS, and a pod is found again at a new address", async () => {
  const site = await containerSite();
  const [container] = resource("StatefulSet", "shop").spec.template.spec.containers;
  const mount = (name) => container.volumeMounts.find((each) => each.name === name).mountPath;
  site.write(mount("config"), deployed("kubernetes/eropsar.yaml"));
  expect(await site.run(["eropsar", "certs"], image.env)).toMatchObject({ code: 0 });
  site.write(`${mount("certs")}/admin-token`, TOKEN);
  const { files } = parse(deployed("kubernetes/kustomization.yaml")).secretGenerator[0];
  expect(files.filter((file) => !existsSync(join(site.root, mount("certs"), "..", file)))).toEqual([]);

  const [first, second, third] = replicasOf("kubernetes");
  const start = (pod) =>
    site.start(hostOf(pod), [...image.entrypoint, ...container.args], {
      ...image.env,
      [container.env[0].name]: pod.id,
    });
  const ca = readFileSync(join(site.root, mount("certs"), "ca.pem"), "utf8");
  const probe = (pod, { httpGet: { scheme, port, path } }) => {
    const { containerPort } = container.ports.find(({ name }) => name === port);
    return site.status(`${scheme.toLowerCase()}://${hostOf(pod)}:${containerPort}${path}`, { ca });
  };
  const ready = (pod) => until(`${pod.id} is ready`, async () => (await probe(pod, container.readinessProbe)) === 200);

  start(first);
  await until("the first pod has started", async () => (await probe(first, container.startupProbe)) === 200);
  expect([await probe(first, container.livenessProbe), await probe(first, container.readinessProbe)]).toEqual([
    200, 503,
  ]);
  const replaced = start(second);
  start(third);
  for (const pod of [second, third]) await ready(pod);

  // It is ready only once the coordinator reaches it, which takes a new look-up of its name.
  replaced.kill("SIGKILL");
  await once(replaced, "close");
  start(second);
  await ready(second);
  expect(await site.run(["eropsar", "verify"], image.env)).toMatchObject({ code: 0 });

  // Beyond loopback, clients' names take the token.
  const get = (path, headers) => site.status(`https://${first.httpAddress}${path}`, { ca, headers });
  const paths = ["/", "/metrics", "/api/live", "/api/priorities"];
  expect(await Promise.all(paths.map((path) => get(path)))).toEqual([200, 200, 401, 401]);
  expect(await get("/api/live", { authorization: `Bearer ${TOKEN}` })).toBe(200);
});

test("the Compose services' commands and health checks work", async () => {
  const site = await containerSite();
  const { services } = parse(deployed("compose/compose.yaml"), { merge: true });
  site.write(services.a.configs[0].target, deployed("compose/eropsar.yaml"));
  site.write(`/run/secrets/${services.a.secrets[0]}`, TOKEN);
  const envOf = (name) => ({ ...image.env, ...services[name].environment });
  const healthy = async (name) => (await site.run(services[name].healthcheck.test.slice(1), envOf(name))).code === 0;
  const start = (name) => site.start(name, [...image.entrypoint, ...image.command], envOf(name));

  start("a");
  await until("a has started", async () => (await site.status("http://a:7201/healthz")) === 200);
  expect(await healthy("a")).toBe(false);
  for (const name of ["b", "c"]) start(name);
  for (const name of Object.keys(services)) await until(`${name} is healthy`, () => healthy(name));
  expect(await site.run(["eropsar", "status"], envOf("a"))).toMatchObject({ code: 0 });
  expect(await site.status("http://a:7201/", { headers: { host: "localhost:7201" } })).toBe(200);
  expect(await site.status("http://a:7201/metrics", { headers: { host: "rebound.example:7201" } })).toBe(421);
});

test("the systemd unit verifies, and its command serves and stops cleanly", async () => {
  const unit = deployed("systemd/eropsar@.service");
  const complaints = (text) => {
    const file = join(scratchFolder({ "eropsar@a.service": text }), "eropsar@a.service");
    const { status, stderr } = spawnSync("systemd-analyze", ["verify", "--man=no", file], { encoding: "utf8" });
    return { status, lines: stderr.split("\n").filter((line) => line.includes("eropsar@")) };
  };
  expect(complaints(unit)).toEqual({ status: 0, lines: [] });
  expect(complaints(unit.replace("Restart=", "Restarts=")).lines).toHaveLength(1);

  const site = await Site.open();
  const command = /^ExecStart=(.*)/m.exec(unit)[1].replace("%i", "a").split(" ");
  const configFile = command[command.indexOf("--config") + 1];
  site.write(configFile, deployed("systemd/eropsar.yaml"));
  site.link("/srv/shop", packagePath("examples/shop"));
  expect(await site.run(["eropsar", "certs", "--config", configFile])).toMatchObject({ code: 0 });
  const [a] = replicasOf("systemd");
  const child = site.start(hostOf(a), command);
  const ca = readFileSync(join(site.root, configFile, "../certs/ca.pem"), "utf8");
  await until("it listens", () => site.output.includes('"listening"'));
  expect(await site.status(`https://${a.httpAddress}/healthz`, { ca })).toBe(200);
  const stateDirectory = join(site.root, "var/lib", /^StateDirectory=(.*)/m.exec(unit)[1]);
  expect(existsSync(join(stateDirectory, "a"))).toBe(true);
  child.kill("SIGTERM");
  expect(await once(child, "close")).toEqual([0, null]);
});
