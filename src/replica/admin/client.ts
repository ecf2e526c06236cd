import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { type Client, Metadata, type ServiceError, status } from "@grpc/grpc-js";
import { messageOf, present, UserError } from "../../base/errors.js";
import { type Config, loadConfig, tlsFilesOf } from "../../config/config.js";
import { dial, plainReason } from "../../transport/handshake.js";
import { SILENCE_MS } from "../../transport/snapshot-stream.js";
import { readTls, type Tls } from "../../transport/tls.js";
import { type AdminMethods, adminDefinition, type MemberInfo, type ReplicaStatus } from "../../wire/admin.js";
import { callUnary } from "../../wire/rpc.js";
import { adminTokenFile, readAdminToken } from "./token.js";

export interface Target {
  readonly id: string;
  readonly peerAddress: string;
}

/** A replica's status, or why it gave none. */
export type Survey = Target & {
  /** It answered, if only to refuse our credentials. */
  readonly running: boolean;
} & ({ readonly status: ReplicaStatus } | { readonly status?: undefined; readonly error: string });

const STATUS_TIMEOUT_MS = 2000;
const CALL_TIMEOUT_MS = 15_000;
/** How long a majority that answers may take to become ready. */
const ELECTION_MS = 5000;
const ELECTION_POLL_MS = 100;

/** Calls the admin service of a configuration's replicas. It holds no connection between calls. */
export class AdminClient {
  readonly #definition = adminDefinition();
  readonly #tls: Tls | undefined;

  constructor(readonly config: Config) {
    this.#tls = operatorTls(config);
  }

  async call<Name extends keyof AdminMethods>(
    target: Target,
    name: Name,
    request: AdminMethods[Name][0],
    timeoutMs: number = CALL_TIMEOUT_MS,
  ): Promise<AdminMethods[Name][1]> {
    const method = present(this.#definition[name], "an admin method");
    const { client, metadata } = this.connect(target);
    return callUnary(client, method, request, metadata, { deadline: Date.now() + timeoutMs })
      .catch((error) => Promise.reject(this.explain(target, error)))
      .finally(() => client.close());
  }

  /** Calls the coordinator, or failing that another replica that is ready. */
  async ask<Name extends keyof AdminMethods>(
    name: Name,
    request: AdminMethods[Name][0],
  ): Promise<AdminMethods[Name][1]> {
    return this.call((await this.ready())[0], name, request);
  }

  /** The frames of a copy of the replica's state. */
  async *backupFrames(target: Target): AsyncGenerator<Buffer> {
    const { path, requestSerialize, responseDeserialize } = present(this.#definition.Backup, "the backup method");
    const { client, metadata } = this.connect(target);
    const stream = client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, {}, metadata);
    const silence = setTimeout(() => stream.cancel(), SILENCE_MS);
    stream.on("error", () => {});
    try {
      for await (const { frame } of stream) {
        silence.refresh();
        yield frame;
      }
    } catch (error) {
      const { code } = error as ServiceError;
      if (code === status.CANCELLED) throw new UserError(`replica ${target.id}: the backup broke off`);
      throw this.explain(target, error as ServiceError);
    } finally {
      clearTimeout(silence);
      stream.cancel();
      client.close();
    }
  }

  /** The caller closes the client. */
  connect({ id, peerAddress }: Target): { client: Client; metadata: Metadata } {
    const metadata = new Metadata();
    metadata.set("eropsar-cluster", this.config.cluster);
    metadata.set("eropsar-to", id);
    const file = adminTokenFile(this.config, id);
    if (this.config.adminTokenFile || existsSync(file)) metadata.set("authorization", `Bearer ${readAdminToken(file)}`);
    return { client: dial(this.#tls, id, peerAddress), metadata };
  }

  explain({ id, peerAddress }: Target, { code, details }: ServiceError): UserError {
    const hint = code === status.UNAUTHENTICATED ? `; it is read from ${adminTokenFile(this.config, id)}` : "";
    const unreachable = code === status.UNAVAILABLE && details.startsWith("No connection established");
    const message = `replica ${id}: ${unreachable ? `no connection to ${peerAddress}: ` : ""}${plainReason(details)}${hint}`;
    return new UserError(message, { cause: code });
  }

  /** Every member's status. The members are those of the replica that knows most, or else the configuration's. */
  async survey(): Promise<Survey[]> {
    const ask = ({ id, peerAddress }: Target): Promise<Survey> =>
      this.call({ id, peerAddress }, "Status", {}, STATUS_TIMEOUT_MS).then(
        (status) => ({ id, peerAddress, status, running: true }),
        (error) => ({ id, peerAddress, error: messageOf(error), running: error.cause === status.UNAUTHENTICATED }),
      );
    const configured = await Promise.all(this.config.replicas.map(ask));
    const newest = newestOf(configured);
    if (newest === undefined || newest.instance === 0) return configured;
    // The configuration may list a replica that has left, and miss one that has joined or moved.
    const current = configured.filter((survey) =>
      newest.members.some(
        ({ id, peerAddress }) => id === survey.id && (survey.running || peerAddress === survey.peerAddress),
      ),
    );
    const unlisted = newest.members.filter(({ id }) => !current.some((survey) => survey.id === id));
    return [...current, ...(await Promise.all(unlisted.map(ask)))];
  }

  /** The members according to the replica that knows most. It needs no majority. */
  async members(): Promise<{ members: readonly MemberInfo[]; surveys: Survey[] }> {
    const surveys = await this.survey();
    const members = newestOf(surveys)?.members ?? [];
    if (members.length > 0) return { members, surveys };
    throw new UserError(`no replica of cluster ${this.config.cluster} knows its members\n  ${reasonsOf(surveys)}`);
  }

  /** The ready replicas, the coordinator first. Fails with the reasons when there is none. */
  async ready(): Promise<[Target, ...Target[]]> {
    const leads = ({ id, status }: Survey): number => Number(status?.coordinator === id);
    for (const giveUpAt = performance.now() + ELECTION_MS; ; await sleep(ELECTION_POLL_MS)) {
      const surveys = await this.survey();
      const [first, ...rest] = surveys.filter(({ status }) => status?.ready).sort((a, b) => leads(b) - leads(a));
      if (first !== undefined) return [first, ...rest];
      const mayElect = 2 * surveys.filter(({ status }) => status !== undefined).length > surveys.length;
      if (mayElect && performance.now() < giveUpAt) continue;
      throw new UserError(`cluster ${this.config.cluster} has no ready majority\n  ${reasonsOf(surveys)}`);
    }
  }
}

export const adminOf = (options: { config: string }): AdminClient => new AdminClient(loadConfig(options.config));

function newestOf(surveys: readonly Survey[]): ReplicaStatus | undefined {
  return surveys.flatMap((survey) => survey.status ?? []).sort((a, b) => b.instance - a.instance)[0];
}

function reasonsOf(surveys: readonly Survey[]): string {
  return surveys.map((survey) => (survey.status ? `replica ${survey.id}: not ready` : survey.error)).join("\n  ");
}

/** The certificate named admin, or failing that, that of any replica whose files are on this machine. */
function operatorTls(config: Config): Tls | undefined {
  const candidates = ["admin", ...config.replicas.map(({ id }) => id)].flatMap((id) => tlsFilesOf(config, id) ?? []);
  const files = candidates.find(({ cert, key }) => existsSync(cert) && existsSync(key)) ?? candidates[0];
  return files && readTls(files);
}

interface Verification {
  /** Every member gave a digest, and they are all the same. */
  readonly equal: boolean;
  readonly position: number;
  readonly replicas: readonly { readonly id: string; readonly digest?: string; readonly error?: string }[];
}

/** Compares all members' state at one stable position. */
export async function verify(admin: AdminClient, timeoutMs: number): Promise<Verification> {
  const [coordinator] = await admin.ready();
  const members = await admin.survey();
  const { position } = await admin.call(coordinator, "MarkDigest", {});
  const digestOf = (target: Target): Promise<Verification["replicas"][number]> =>
    admin.call(target, "GetDigest", { position }, timeoutMs).then(
      ({ digest }) => ({ id: target.id, digest }),
      (error) => ({ id: target.id, error: messageOf(error) }),
    );
  const replicas = await Promise.all(
    members.map((member) => {
      if (member.status === undefined) return { id: member.id, error: member.error };
      return member.status.frozen ? { id: member.id, error: `replica ${member.id} is frozen` } : digestOf(member);
    }),
  );
  const digests = new Set(replicas.map((replica) => ("digest" in replica ? replica.digest : undefined)));
  return { equal: digests.size === 1 && !digests.has(undefined), position, replicas };
}
