import { type Metadata, type StatusObject, status } from "@grpc/grpc-js";
import { Key } from "../wire/metadata.js";
import type { Credentials } from "./attempt.js";
import type { Delivery } from "./delivery.js";
import type { Forward, Sink, WriteContext } from "./forward.js";
import type { Link } from "./link.js";
import type { Group, OpenCall } from "./replicas.js";

const RETRY_MS = 100;
const OUTAGE_MS = 30_000;
const NEVER = Number.POSITIVE_INFINITY;

/**
 * A forwarded server stream. If the replica says that it is a watch, it is opened again at another when that one fails.
 * The first result there is a linearizable read, so it is never older than the last, and it is dropped if it is equal.
 */
export class Watch implements OpenCall {
  #link!: Link;
  #forward!: Forward;
  /** Counts the streams, so that one which was left behind is not heard. */
  #current = 0;
  #request: Buffer | undefined;
  #last: Buffer | undefined;
  #wanted: boolean;
  #hadHeaders = false;
  #number: number | undefined;
  /** While there is no stream. */
  #outage: { readonly retry: NodeJS.Timeout } | undefined;
  #giveUpAt = NEVER;

  constructor(
    private readonly group: Group,
    private readonly caller: Credentials & { readonly path: string },
    readonly deadline: number,
    private readonly delivery: Delivery,
    private readonly open: (link: Link, sink: Sink) => Forward,
    link: Link,
  ) {
    this.#wanted = delivery.wanted;
    if (group.watches.has(caller.path)) this.#number = group.add(this, caller);
    this.#openAt(link);
  }

  get call(): Forward["call"] {
    return this.#forward.call;
  }

  write(data: Buffer, context: WriteContext): void {
    this.#request = data;
    this.#forward.write(data, context);
  }

  halfClose(): void {
    this.#forward.halfClose();
  }

  startRead(): void {
    this.#wanted = true;
    if (this.#outage === undefined) this.#forward.startRead();
  }

  cancelWithStatus(code: status, details: string): void {
    const isOpen = this.#outage === undefined;
    this.#leave();
    if (isOpen) this.#forward.cancelWithStatus(code, details);
    else process.nextTick(() => this.delivery.end({ code, details, metadata: new this.delivery.Metadata() }));
  }

  /** A frozen replica closes no connection, so the group's word on it must do. */
  advance(): void {
    const { target } = this.group;
    if (this.#outage === undefined && !this.#link.usable && target !== undefined) this.#moveTo(target);
  }

  expire(): void {
    this.cancelWithStatus(status.DEADLINE_EXCEEDED, "the deadline passed");
  }

  abort(cause: string): void {
    this.cancelWithStatus(status.CANCELLED, cause);
  }

  #openAt(link: Link): void {
    const number = ++this.#current;
    const isCurrent = (): boolean => number === this.#current;
    this.#link = link;
    this.#forward = this.open(link, {
      wanted: this.#wanted,
      headers: (headers) => isCurrent() && this.#headers(headers),
      message: (data) => (isCurrent() ? this.#message(data) : undefined),
      end: (ending) => isCurrent() && this.#ended(ending),
    });
  }

  #moveTo(link: Link): void {
    const left = this.#forward;
    if (this.#request === undefined) return;
    clearInterval(this.#outage?.retry);
    this.#outage = undefined;
    this.#openAt(link);
    left.cancelWithStatus(status.CANCELLED, "the watch has moved to another replica");
    this.#forward.write(this.#request, {});
    this.#forward.halfClose();
  }

  #headers(headers: Metadata): void {
    if (headers.get(Key.watch).length > 0 && !this.#hadHeaders) {
      this.group.watches.add(this.caller.path);
      this.#number ??= this.group.add(this, this.caller);
    }
    if (!this.#hadHeaders) this.delivery.headers(headers);
    this.#hadHeaders = true;
  }

  #message(data: Buffer): StatusObject | undefined {
    this.#giveUpAt = NEVER;
    if (this.#number !== undefined && this.#last?.equals(data)) return void this.#forward.startRead();
    this.#last = this.#number === undefined ? undefined : data;
    this.#wanted = false;
    return this.delivery.message(data);
  }

  #ended(ending: StatusObject): void {
    const giveUp = (): void => {
      this.#leave();
      this.delivery.end(ending);
    };
    if (this.#number === undefined || ending.code !== status.UNAVAILABLE) {
      giveUp();
      return;
    }
    this.#giveUpAt = Math.min(this.#giveUpAt, performance.now() + OUTAGE_MS);
    const retry = setInterval(() => {
      const { target } = this.group;
      if (performance.now() >= this.#giveUpAt) giveUp();
      else if (target !== undefined) this.#moveTo(target);
    }, RETRY_MS);
    this.#outage = { retry };
  }

  #leave(): void {
    clearInterval(this.#outage?.retry);
    if (this.#number !== undefined) this.group.remove(this.#number);
    this.#number = undefined;
    this.#hadHeaders = true;
  }
}
