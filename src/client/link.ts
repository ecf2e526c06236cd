import { type Channel, status } from "@grpc/grpc-js";
import type { GroupView, Hello, ServerFrame } from "../wire/frames.js";
import { type Attempt, type ChannelCall, type Credentials, lost, sendAlone } from "./attempt.js";
import type { Origin } from "./channel-origin.js";
import { Stream } from "./stream.js";

export const TICK_MS = 25;
const REOPEN_TICKS = 200 / TICK_MS;
/** A connection can die without a word, and grpc-js never gives up on one that hangs while it is made. */
const FIRST_RECONNECT_TICKS = 3000 / TICK_MS;
const LAST_RECONNECT_TICKS = 24_000 / TICK_MS;
const PASSING_FAILURES = new Set([status.UNAVAILABLE, status.CANCELLED, status.INTERNAL, status.RESOURCE_EXHAUSTED]);

export interface LinkOwner {
  /** Returns why the replica must not be used, if so. */
  greeted(hello: Hello): string | undefined;
  changed(): void;
}

/** The way to one address: a channel, the stream on it, and what that stream last said. */
export class Link {
  channel: Channel;
  /** Present while the stream is open. */
  view: GroupView | undefined;
  /** Why the last stream ended, until another one opens. */
  failure: string | undefined;
  /** The server is there but will not open the stream for this caller. It will say why to an ordinary call. */
  refused = false;
  /** Set by the group: calls may go here, and those that are here may stay. */
  usable = false;
  /** A stable position, as fresh as this replica has told. */
  stable = 0;
  /** Counted in ticks rather than by the clock, so that a stall of this process makes no replica look silent. */
  silentTicks = 0;
  #reconnectTicks = FIRST_RECONNECT_TICKS;
  #stream: Stream | undefined;
  readonly #alone = new Map<Attempt, ChannelCall>();

  constructor(
    readonly address: string,
    private readonly origin: Origin,
    private readonly owner: LinkOwner,
  ) {
    this.channel = origin.connect(address);
  }

  get busy(): boolean {
    return this.#alone.size + (this.#stream?.attempts ?? 0) > 0;
  }

  open(caller: Credentials): void {
    if (this.#stream) return;
    this.silentTicks = 0;
    this.#stream = new Stream(this.channel, caller, {
      heard: (frame) => this.#heard(frame),
      ended: ({ code, details }) => {
        this.refused = this.view === undefined && !PASSING_FAILURES.has(code);
        this.failure = details;
        this.view = undefined;
        this.silentTicks = 0;
        this.#stream = undefined;
        this.owner.changed();
      },
    });
  }

  /** `spare` says that another replica can take this one's calls. */
  tick(caller: Credentials, spare: boolean): void {
    this.silentTicks++;
    if (this.#stream === undefined) {
      if (this.silentTicks >= REOPEN_TICKS) this.open(caller);
    } else if (this.silentTicks >= this.#reconnectTicks && (spare || !this.busy)) {
      this.#reconnectTicks = Math.min(this.#reconnectTicks * 2, LAST_RECONNECT_TICKS);
      this.close("it does not answer");
      this.channel = this.origin.connect(this.address);
      this.open(caller);
    }
  }

  /** Returns a function that withdraws the attempt. */
  send(attempt: Attempt): () => void {
    const [shared, own] = [this.origin.callCredentials, attempt.payload.callCredentials];
    const stream = this.#stream;
    const tag = stream?.send(attempt, own && shared ? own.compose(shared) : (own ?? shared), this.address);
    if (tag !== undefined) return () => stream?.withdraw(tag);

    const call = sendAlone(this.channel, attempt, (reply) => {
      this.stable = Math.max(this.stable, reply.position);
      if (this.#alone.delete(attempt)) attempt.answer(reply);
    });
    this.#alone.set(attempt, call);
    return () => {
      if (this.#alone.delete(attempt)) call.cancelWithStatus(status.CANCELLED, "the call has ended");
    };
  }

  /** Ends the stream, which would keep the process alive, and leaves the connection for the next call. */
  rest(): void {
    this.#stream?.end(status.CANCELLED, "the client is idle");
    this.failure = undefined;
    this.refused = false;
  }

  close(cause: string): void {
    this.#stream?.end(status.UNAVAILABLE, cause);
    for (const [attempt, call] of this.#alone) {
      this.#alone.delete(attempt);
      call.cancelWithStatus(status.CANCELLED, cause);
      attempt.answer(lost(attempt, cause));
    }
    this.channel.close();
  }

  #heard({ hello, view, replies }: ServerFrame): void {
    this.silentTicks = 0;
    if (hello) {
      const objection = this.owner.greeted(hello);
      if (objection !== undefined) {
        this.#stream?.end(status.UNAVAILABLE, objection);
        return;
      }
      this.#reconnectTicks = FIRST_RECONNECT_TICKS;
      this.failure = undefined;
      this.refused = false;
      this.stable = 0;
    }
    this.stable = Math.max(this.stable, view?.stable ?? 0, replies.at(-1)?.reply.position ?? 0);
    if (view === undefined) return;
    this.view = view;
    this.owner.changed();
  }
}
