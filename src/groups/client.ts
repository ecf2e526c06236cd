import { randomUUID } from "node:crypto";
import { type ChannelCredentials, Client, credentials, Metadata, type ServiceError, status } from "@grpc/grpc-js";
import { messageOf, UserError } from "../base/errors.js";
import { callUnary } from "../wire/rpc.js";
import { withServerName } from "../wire/server-name.js";
import { GroupError } from "./errors.js";
import { type Member, RemoteMember } from "./remote-member.js";
import { type GroupInfo, type Methods, method } from "./rpc.js";

export interface GroupsOptions {
  /** Client addresses of replicas. Each call goes to the first that is available. */
  readonly addresses: readonly string[];
  readonly clientId?: string;
  /** For a cluster that identifies its clients by bearer token. */
  readonly token?: string;
  /** Without them, the connection is not encrypted. */
  readonly credentials?: ChannelCredentials;
}

export interface Groups {
  /** `stack` lists layers, lowest first. An `owned` group can be destroyed by this client alone. */
  create(group: string, options: { readonly stack: readonly string[]; readonly owned?: boolean }): Promise<void>;
  destroy(group: string): Promise<void>;
  exists(group: string): Promise<boolean>;
  info(group: string): Promise<GroupInfo>;
  /** Resolves once the member is in a view, which is its first event. */
  join(group: string, member: string): Promise<Member>;
  /** Ends the memberships and the connections. */
  close(): void;
}

const TIMEOUT_MS = 30_000;
const CHANNEL_OPTIONS = {
  "grpc.use_local_subchannel_pool": 1,
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 500,
  // A member only listens, so nothing else would tell it that its replica has gone silent.
  "grpc.keepalive_time_ms": 5000,
  "grpc.keepalive_timeout_ms": 10_000,
};

/** One replica, as a client of groups sees it. */
class Connection {
  readonly #client: Client;
  readonly #members = new Set<RemoteMember>();

  constructor(
    private readonly address: string,
    channelCredentials: ChannelCredentials,
    private readonly identity: Metadata,
  ) {
    this.#client = new Client(address, channelCredentials, withServerName(address, CHANNEL_OPTIONS));
  }

  call<Name extends keyof Methods>(name: Name, request: Methods[Name][0], id?: string): Promise<Methods[Name][1]> {
    const metadata = this.identity.clone();
    if (id !== undefined) metadata.set("eropsar-request-id", id);
    // A Send waits for as long as the group holds it back, and the replica bounds that by evicting.
    const options = name === "Send" ? {} : { deadline: Date.now() + TIMEOUT_MS };
    return callUnary(this.#client, method(name), request, metadata, options).catch((e) =>
      Promise.reject(this.#explain(e)),
    );
  }

  async join(group: string, name: string): Promise<Member> {
    const { path, requestSerialize, responseDeserialize } = method("Join");
    const request = { group, member: name };
    const metadata = this.identity.clone();
    const stream = this.#client.makeServerStreamRequest(path, requestSerialize, responseDeserialize, request, metadata);
    let late = false;
    const member = new RemoteMember(group, name, {
      stream,
      send: (messages) => this.call("Send", { ...request, messages }),
      leave: () => this.call("Leave", request),
      explain: (e) => this.#explain(late ? { code: status.UNAVAILABLE, details: "no view came in time" } : e),
    });
    this.#members.add(member);
    stream.on("status", () => this.#members.delete(member));
    const timer = setTimeout(() => {
      late = true;
      stream.cancel();
    }, TIMEOUT_MS);
    if (await member.hasEvent().finally(() => clearTimeout(timer))) return member;
    throw new GroupError(status.CANCELLED, "the client was closed before it had joined");
  }

  close(): void {
    for (const member of this.#members) member.close();
    this.#client.close();
  }

  #explain({ code, details }: Pick<ServiceError, "code" | "details">): GroupError {
    if (code !== status.UNAVAILABLE && code !== status.INTERNAL) return new GroupError(code, details);
    const cause = details.replace(/\.? ?Resolution note:.*| \(\d{4}-.*?Z\)/g, "");
    return new GroupError(code, `the replica at ${this.address} is unavailable: ${cause}`);
  }
}

function identityOf({ clientId, token }: GroupsOptions): Metadata {
  const metadata = new Metadata();
  try {
    if (clientId) metadata.set("eropsar-client-id", clientId);
    if (token) metadata.set("authorization", `Bearer ${token}`);
  } catch {
    throw new UserError("the client id and the token must be printable ASCII text");
  }
  return metadata;
}

/** A client of a cluster's groups. It connects when it is first used. */
export function connectGroups(options: GroupsOptions): Groups {
  const { addresses } = options;
  if (!Array.isArray(addresses) || addresses.length === 0) {
    throw new UserError('addresses must list at least one replica, such as ["127.0.0.1:7001"]');
  }
  const identity = identityOf(options);
  const channelCredentials = options.credentials ?? credentials.createInsecure();
  const connections = addresses.map((address) => new Connection(address, channelCredentials, identity));

  async function anywhere<T>(attempt: (connection: Connection) => Promise<T>): Promise<T> {
    const reasons: string[] = [];
    for (const connection of connections) {
      try {
        return await attempt(connection);
      } catch (error) {
        if (!(error instanceof GroupError) || error.code !== status.UNAVAILABLE) throw error;
        reasons.push(messageOf(error));
      }
    }
    throw new GroupError(status.UNAVAILABLE, reasons.join("\n"));
  }

  async function change<Name extends "Create" | "Destroy">(name: Name, request: Methods[Name][0]): Promise<void> {
    const requestId = randomUUID();
    await anywhere((connection) => connection.call(name, request, requestId));
  }

  return {
    async create(group, settings) {
      if (!Array.isArray(settings?.stack)) throw new UserError('stack must be a list, such as ["reliable", "fifo"]');
      await change("Create", { group, stack: settings.stack, owned: settings.owned ?? false });
    },
    destroy: (group) => change("Destroy", { group }),
    exists: async (group) => (await anywhere((connection) => connection.call("Exists", { group }))).exists,
    info: (group) => anywhere((connection) => connection.call("Info", { group })),
    join: (group, member) => anywhere((connection) => connection.join(group, member)),
    close() {
      for (const connection of connections) connection.close();
    },
  };
}
