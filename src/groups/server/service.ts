import { setTimeout as sleep } from "node:timers/promises";
import { type ServerWritableStream, status } from "@grpc/grpc-js";
import { messageOf } from "../../base/errors.js";
import { LIMITS } from "../../base/limits.js";
import type { LocalReplica } from "../../driver/local-replica.js";
import type { GrpcCall } from "../../server/grpc-call.js";
import type { OpenCall } from "../../server/open-calls.js";
import { Code, failure, type Reply, success } from "../../wire/call.js";
import { Key, metadataText } from "../../wire/metadata.js";
import { checkMessageSize, evicted, GroupError, notMember } from "../errors.js";
import { weightOf } from "../layer.js";
import type { GroupEvent, Receiver } from "../ports.js";
import { type Methods, method, type WireEvent } from "../rpc.js";
import type { LocalMember } from "../site/local-member.js";
import { type GroupChange, type GroupRecord, noSuchGroup, readGroup } from "../table.js";
import { GroupHost, replicaOfSite } from "./host.js";

interface Caller {
  readonly call: GrpcCall;
  readonly open: OpenCall;
  readonly clientId: string;
}

interface Attachment {
  readonly host: GroupHost;
  readonly member: LocalMember;
  readonly clientId: string;
  readonly ended: Promise<void>;
}

type Handlers = {
  readonly [Name in keyof Methods]: (request: Methods[Name][0], caller: Caller) => Promise<Methods[Name][1]>;
};

const READ_TIMEOUT_MS = 5000;
/** How long a look at the members waits for those of a lost replica to be removed. */
const SETTLE_MS = 3000;
const MESSAGES_PER_SEND = 10_000;

const keyOf = (group: string, member: string): string => `${group}\n${member}`;

function checkName(what: string, name: string): void {
  if (name !== "" && Buffer.byteLength(name) <= LIMITS.idBytes && !/\p{Cc}/u.test(name)) return;
  const rule = `from 1 to ${LIMITS.idBytes} bytes, and no control characters`;
  throw new GroupError(Code.invalidArgument, `a ${what}'s name must have ${rule}`);
}

function succeeded({ outcome }: Reply): void {
  if (outcome.code !== Code.ok) throw new GroupError(outcome.code, outcome.details);
}

/** Serves proto/groups.proto on one replica. */
export class GroupService {
  readonly #attachments = new Map<string, Attachment>();
  #host: GroupHost | undefined;

  constructor(private readonly replica: LocalReplica) {}

  /** Answers the call. Never rejects. */
  async serve<Name extends keyof Methods>(name: Name, data: Buffer, caller: Caller): Promise<void> {
    const { requestDeserialize, responseSerialize } = method(name);
    try {
      const request = requestDeserialize(data);
      checkName("group", request.group);
      if ("member" in request) checkName("member", request.member);
      const response = await this.#handlers[name](request, caller);
      caller.open.refuse(name === "Join" ? success() : success(responseSerialize(response)));
    } catch (error) {
      caller.open.refuse(failure(error instanceof GroupError ? error.code : Code.internal, messageOf(error)));
    }
  }

  readonly #handlers: Handlers = {
    Create: async ({ group, stack, owned }, caller) => {
      this.#currentHost().layers(stack);
      if (owned && caller.clientId === "") throw new GroupError(Code.invalidArgument, "an owner needs a client id");
      return this.#changeOnce({ type: "create", group, stack, owner: owned ? caller.clientId : "" }, caller);
    },
    Destroy: ({ group }, caller) => this.#changeOnce({ type: "destroy", group, by: caller.clientId }, caller),
    Exists: async ({ group }) => ({ exists: (await this.#read(group)) !== undefined }),
    Info: async ({ group }) => {
      const record = await this.#settled(group);
      return { ...record, members: record.members.map(({ name, site }) => ({ name, replica: replicaOfSite(site) })) };
    },
    Join: ({ group, member }, caller) => this.#join(group, member, caller),
    Send: async ({ group, member: name, messages }, { clientId, open }) => {
      if (messages.length > MESSAGES_PER_SEND) {
        throw new GroupError(Code.invalidArgument, `one Send takes at most ${MESSAGES_PER_SEND} messages`);
      }
      for (const message of messages) checkMessageSize(message);
      const { host, member } = await this.#attachment(group, name, clientId);
      return new Promise((resolve, reject) => {
        if (open.ended) return resolve({});
        open.awaits(member.send(messages, (error) => (error ? reject(error) : resolve({}))));
        host.wake();
      });
    },
    Leave: async ({ group, member: name }, { clientId }) => {
      const { host, member, ended } = await this.#attachment(group, name, clientId);
      member.leaving = true;
      host.wake();
      await ended;
      return {};
    },
  };

  #currentHost(): GroupHost {
    const { incarnation } = this.replica;
    if (!incarnation || incarnation.driver.ended)
      throw new GroupError(Code.unavailable, "it is stopping or repairing itself");
    if (this.#host?.incarnation !== incarnation) this.#host = new GroupHost(this.replica, incarnation);
    return this.#host;
  }

  async #changeOnce(change: GroupChange, { call, clientId }: Caller): Promise<object> {
    const requestId = metadataText(call.metadata, Key.requestId) ?? "";
    if (requestId !== "") checkName("request", requestId);
    succeeded(await this.#currentHost().change(change, clientId, requestId));
    return {};
  }

  async #read(group: string): Promise<GroupRecord | undefined> {
    succeeded(await this.replica.catchUp(READ_TIMEOUT_MS));
    return readGroup(this.#currentHost().incarnation.state.db, group);
  }

  /** The group without the members of lost replicas, whom nobody else may be left to remove. */
  async #settled(group: string): Promise<GroupRecord> {
    for (const giveUpAt = performance.now() + SETTLE_MS; ; await sleep(50)) {
      const record = await this.#read(group);
      if (record === undefined) throw new GroupError(Code.notFound, noSuchGroup(group));
      const host = this.#currentHost();
      const doubted = record.members.filter(({ name, site }) =>
        site === host.site.id ? !this.#attachments.has(keyOf(group, name)) : host.inDoubt(site),
      );
      if (doubted.length === 0 || performance.now() >= giveUpAt) return record;
      for (const { site } of doubted) if (host.isDown(site)) host.propose({ type: "expel", group, site });
    }
  }

  async #attachment(group: string, name: string, clientId: string): Promise<Attachment> {
    const attachment = this.#attachments.get(keyOf(group, name));
    if (attachment?.clientId === clientId) return attachment;
    if (attachment !== undefined) {
      throw new GroupError(status.PERMISSION_DENIED, `${JSON.stringify(name)} was joined by another client`);
    }
    if ((await this.#read(group)) === undefined) throw new GroupError(Code.notFound, noSuchGroup(group));
    throw notMember(group, name, ` through replica ${this.replica.self.id}`);
  }

  /** Settles when the stream has nothing more to say. */
  async #join(group: string, name: string, { call, open, clientId }: Caller): Promise<Methods["Join"][1]> {
    const { stack } = await this.#settled(group);
    const host = this.#currentHost();
    host.layers(stack);
    const key = keyOf(group, name);
    if (this.#attachments.has(key)) {
      const message = `group ${JSON.stringify(group)} already has a member ${JSON.stringify(name)}`;
      throw new GroupError(status.ALREADY_EXISTS, message);
    }
    return new Promise((resolve, reject) => {
      if (open.ended) return resolve({ events: [] });
      let hasEnded = (): void => {};
      const ended = new Promise<void>((resume) => {
        hasEnded = resume;
      });
      const stream = new GroupStream(call as ServerWritableStream<Buffer, Buffer>, {
        caughtUp: () => host.wake(),
        evict: (error) => member.end(error),
        ended: () => {
          this.#attachments.delete(key);
          hasEnded();
          host.wake();
        },
        close: (error) => (error ? reject(error) : resolve({ events: [] })),
      });
      const member = host.site.attach(group, name, stream);
      this.#attachments.set(key, { host, member, clientId, ended });
      open.awaits(() => member.end(notMember(group, name, ": its stream has ended")));
      host
        .change({ type: "join", group, name, site: host.site.id, key: member.key })
        .then(succeeded)
        .catch((error) => member.end(error));
    });
  }
}

const MiB = 1024 * 1024;
const BATCH_BYTES = MiB / 8;
/** With this much unread, a member holds the senders back, though for BEHIND_MS at most. */
const BEHIND_BYTES = MiB;
const BEHIND_MS = 5000;
/** Reached only by what was already on its way. */
const FULL_BYTES = 64 * MiB;

interface StreamOwner {
  caughtUp(): void;
  evict(error: GroupError): void;
  /** The membership is over, though events may be left to write. */
  ended(): void;
  /** Everything has been written. */
  close(error: GroupError | undefined): void;
}

function weigh({ message, view }: WireEvent): number {
  return message ? weightOf(message) + message.from.length : (view?.members.join().length ?? 0) + 128;
}

/** The events that one member has not read yet, and their way down its Join stream. */
class GroupStream implements Receiver {
  #events: WireEvent[] = [];
  #bytes = 0;
  #writing = false;
  #ending: { readonly error: GroupError | undefined } | undefined;
  #patience: NodeJS.Timeout | undefined;

  constructor(
    private readonly call: ServerWritableStream<Buffer, Buffer>,
    private readonly owner: StreamOwner,
  ) {}

  get behind(): boolean {
    return this.#bytes >= BEHIND_BYTES;
  }

  deliver(event: GroupEvent): void {
    const wire = event.type === "view" ? { view: event } : { message: event };
    this.#events.push(wire);
    this.#bytes += weigh(wire);
    if (this.#bytes > FULL_BYTES) this.#giveUp(`it left more than ${FULL_BYTES} bytes unread`);
    else if (this.behind) {
      const reason = `it read too slowly, and held the group back for ${BEHIND_MS} ms`;
      this.#patience ??= setTimeout(() => this.#giveUp(reason), BEHIND_MS).unref();
    }
    this.#writeSoon();
  }

  end(error?: GroupError): void {
    clearTimeout(this.#patience);
    this.#ending = { error };
    this.owner.ended();
    this.#writeSoon();
  }

  #giveUp(reason: string): void {
    this.#events = [];
    this.owner.evict(evicted(reason, Code.resourceExhausted));
  }

  #writeSoon(): void {
    if (this.#writing) return;
    this.#writing = true;
    queueMicrotask(() => this.#write());
  }

  /** One write is open at a time, so HTTP/2's flow control leaves the rest here, where it is counted. */
  #write(): void {
    this.#writing = this.#events.length > 0 && !this.call.cancelled;
    if (!this.#writing) {
      if (this.#ending) this.owner.close(this.#ending.error);
      return;
    }
    let count = 0;
    let bytes = 0;
    for (const event of this.#events) {
      if (bytes >= BATCH_BYTES) break;
      bytes += weigh(event);
      count++;
    }
    this.call.write(method("Join").responseSerialize({ events: this.#events.splice(0, count) }), () => {
      this.#bytes -= bytes;
      if (this.#patience !== undefined && !this.behind) {
        clearTimeout(this.#patience);
        this.#patience = undefined;
        this.owner.caughtUp();
      }
      this.#write();
    });
  }
}
