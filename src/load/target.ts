import { readFileSync } from "node:fs";
import { type ChannelCredentials, type Client, credentials } from "@grpc/grpc-js";
import { messageOf, UserError } from "../base/errors.js";
import { type Config, loadConfig } from "../config/config.js";
import { LocalCluster, servableConfig } from "../testing/local-cluster.js";
import { ROLES } from "./faults.js";
import type { Scenario } from "./scenario.js";
import { type Endpoint, GrpcSender } from "./sender.js";

export interface TargetOptions {
  readonly config: string;
  readonly local?: boolean;
  readonly address?: string[];
  readonly plain?: boolean;
  readonly ca?: string;
  readonly cert?: string;
  readonly key?: string;
  readonly scenario?: string;
  readonly call?: string;
  readonly requests?: string;
}

/** What a run calls. */
export interface Target {
  readonly name: string;
  readonly sender: GrpcSender;
  /** Connected to one of its addresses. */
  readonly client: Client;
  /** Missing for a server that was named by its address. */
  readonly config?: Config;
  /** A cluster that was started for this run. */
  readonly cluster?: LocalCluster;
  close(): Promise<void>;
}

export async function openTarget(
  options: TargetOptions,
  scenario: Scenario,
  fail: (why: string) => void,
): Promise<Target> {
  if (options.address) {
    if (scenario.faults.length > 0) throw new UserError("faults need a temporary cluster; leave out --address");
    const name = options.address.join(", ");
    const target = await connect(name, {
      addresses: options.address,
      credentials: credentialsOf(options),
      failover: false,
    });
    if (target) return target;
    throw new UserError(`cannot connect to ${name}; check the address, and give --ca if it uses TLS`);
  }

  const config = loadConfig(options.config);
  if (options.local || scenario.faults.length > 0) return startLocal(config, options, scenario, fail);
  const endpoint = endpointOf(config, options, credentialsOf({ ca: options.ca ?? config.tls?.ca, ...options }));
  const running = await connect(`cluster ${config.cluster}`, endpoint);
  if (running) return { ...running, config };

  const silence = `no replica of ${config.cluster} answers at ${endpoint.addresses.join(", ")}`;
  // Only a bare `eropsar load` falls back: a run that was spelt out must not pass against some other cluster.
  const isBare = (options.scenario ?? options.call ?? options.requests) === undefined;
  const isOnLoopback = config.tls === undefined && !config.insecure;
  if (!isBare || !isOnLoopback || config.service === undefined) {
    throw new UserError(`${silence}; start it with eropsar dev or eropsar serve, or add --local`);
  }
  console.error(`Note: ${silence}`);
  return startLocal(config, options, scenario, fail);
}

async function startLocal(
  config: Config,
  options: TargetOptions,
  scenario: Scenario,
  fail: (why: string) => void,
): Promise<Target> {
  const targets = [...config.replicas.map(({ id }) => id), ...ROLES];
  for (const [index, { target }] of scenario.faults.entries()) {
    if (targets.includes(target)) continue;
    const message = `there is no replica ${target}; use one of ${targets.join(", ")}`;
    throw scenario.blame({ path: ["faults", index], message });
  }
  const name = `a temporary cluster of ${config.cluster}`;
  const servable = servableConfig(config, options.config);
  console.error(`Starting ${name}`);
  const cluster = await LocalCluster.startTemporary(servable, {
    onCrash: (id, lastOutput) => fail(`replica ${id} ended by itself:\n${lastOutput}`),
  });
  try {
    await cluster.ready();
    const target = await connect(name, endpointOf(cluster.config, options, credentials.createInsecure()));
    if (target === undefined) throw new UserError(`cannot connect to ${name}`);
    return { ...target, config: cluster.config, cluster, close: () => target.close().then(() => cluster.stop()) };
  } catch (error) {
    await cluster.stop();
    throw error;
  }
}

function endpointOf({ replicas }: Config, { plain }: TargetOptions, secured: ChannelCredentials): Endpoint {
  return { addresses: replicas.map(({ address }) => address), credentials: secured, failover: !plain };
}

async function connect(name: string, endpoint: Endpoint): Promise<Target | undefined> {
  const sender = new GrpcSender(endpoint);
  const client = await sender.connected();
  if (client === undefined) return void sender.close();
  await sender.warmUp();
  return { name, sender, client, close: async () => sender.close() };
}

function credentialsOf(files: { ca?: string | undefined; cert?: string; key?: string }): ChannelCredentials {
  if ((files.ca ?? files.cert) === undefined) return credentials.createInsecure();
  try {
    const [ca, key, cert] = [files.ca, files.key, files.cert].map((file) => (file ? readFileSync(file) : null));
    return credentials.createSsl(ca, key, cert);
  } catch (error) {
    throw new UserError(`cannot use the TLS files: ${messageOf(error)}`);
  }
}
