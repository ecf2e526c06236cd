import { dirname, join, relative, resolve } from "node:path";
import { type Command, InvalidArgumentError } from "commander";
import { messageOf, UserError } from "../../base/errors.js";
import { isLoopback, parseAddress } from "../../config/address.js";
import { type Config, loadConfig, type ReplicaConfig } from "../../config/config.js";
import { name as plainName } from "../../config/schema.js";
import { AUTHORITY_NAME, Authority, type Subject } from "../../transport/certificates.js";
import { ADMIN_COMMON_NAME, replicaCommonName } from "../../transport/tls.js";
import { addCommand, type Flags, formatTable } from "../command.js";

interface CertsOptions extends Flags {
  readonly out?: string;
  readonly client?: readonly string[];
}

const ADMIN_NAME = "admin";

export function register(program: Command): void {
  const summary = "make development certificates for the replicas, the operator and clients";
  addCommand(program, "certs", summary, "eropsar certs --config shop.yaml --client checkout --client reports")
    .withConfig()
    .option("--out <folder>", "where they go (default: the folder of tls.ca, or certs beside the configuration)")
    .option("--client <id>", "also make one for this client; may be repeated", addClient)
    .action(makeCertificates);
}

function addClient(id: string, earlier: readonly string[] = []): string[] {
  const problem = plainName.safeParse(id).error?.issues[0]?.message;
  if (problem !== undefined) throw new InvalidArgumentError(`Please ${problem}.`);
  if (/^eropsar-/i.test(id))
    throw new InvalidArgumentError("Names that start with eropsar- give more than a client's rights.");
  return [...earlier, id];
}

function makeCertificates(options: CertsOptions): void {
  const config = loadConfig(options.config);
  const home = dirname(resolve(options.config));
  const folder = resolve(options.out ?? (config.tls ? dirname(config.tls.ca) : join(home, "certs")));
  const subjects = subjectsOf(config, options.client ?? []);
  const row = (name: string, isNew: boolean): string[] => [isNew ? "made" : "kept", `${join(folder, name)}.{pem,key}`];
  try {
    const authority = new Authority(folder);
    const rows = subjects.map((subject) => row(subject.name, authority.issue(subject)));
    console.log(formatTable([row(AUTHORITY_NAME, authority.isNew), ...rows]));
  } catch (error) {
    throw error instanceof UserError
      ? error
      : new UserError(`cannot make certificates in ${folder}: ${messageOf(error)}`);
  }
  const files = { ca: join(folder, "ca.pem"), cert: join(folder, "{id}.pem"), key: join(folder, "{id}.key") };
  if (config.tls?.ca === files.ca && config.tls.cert === files.cert && config.tls.key === files.key) return;
  const settings = Object.entries(files).map(([key, file]) => `  ${key}: ${JSON.stringify(relative(home, file))}`);
  console.log(`\nPut this in ${options.config}:\n\ntls:\n${settings.join("\n")}`);
}

function subjectsOf({ replicas }: Config, clients: readonly string[]): Subject[] {
  const clash = replicas.find(({ id }) => [AUTHORITY_NAME, ADMIN_NAME].includes(id.toLowerCase()));
  if (clash) throw new UserError(`the files of replica ${clash.id} would take the place of others; give it another id`);
  return [
    ...replicas.map((replica) => ({
      name: replica.id,
      commonName: replicaCommonName(replica.id),
      hosts: hostsOf(replica),
    })),
    { name: ADMIN_NAME, commonName: ADMIN_COMMON_NAME, hosts: [] },
    ...clients.map((id) => ({ name: join("clients", id), commonName: id, hosts: [] })),
  ];
}

function hostsOf({ address, peerAddress, httpAddress = "" }: ReplicaConfig): string[] {
  const hosts = [address, peerAddress, httpAddress].flatMap((each) => parseAddress(each)?.host ?? []);
  return [...new Set([...hosts, ...(hosts.some(isLoopback) ? ["localhost", "127.0.0.1", "::1"] : [])])];
}
