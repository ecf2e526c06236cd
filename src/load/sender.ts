import { setTimeout as sleep } from "node:timers/promises";
import {
  type ChannelCredentials,
  type ChannelOptions,
  Client,
  connectivityState,
  Metadata,
  type StatusObject,
} from "@grpc/grpc-js";
import { present } from "../base/errors.js";
import { clientInterceptor } from "../client/index.js";
import { asBytes, callUnary } from "../wire/rpc.js";
import { withServerName } from "../wire/server-name.js";
import type { LoadCall } from "./calls.js";
import type { Ending } from "./recorder.js";
import { ANONYMOUS } from "./scenario.js";

export interface Sender {
  send(call: LoadCall, timeoutMs: number): Promise<Ending>;
}

export interface Endpoint {
  readonly addresses: readonly string[];
  readonly credentials: ChannelCredentials;
  /** Call through the client interceptor. Without it, plain calls go to the connected addresses in turn. */
  readonly failover: boolean;
}

const CHANNEL_OPTIONS: ChannelOptions = {
  "grpc.enable_channelz": 0,
  "grpc.enable_retries": 0,
  "grpc.use_local_subchannel_pool": 1,
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 500,
  "grpc.max_receive_message_length": 64 * 1024 * 1024,
};
const CONNECT_TIMEOUT_MS = 10_000;

const ignore = (): void => {};

export class GrpcSender implements Sender {
  readonly #clients: Client[];
  readonly #interceptors: ReturnType<typeof clientInterceptor>[];
  #turn = 0;

  constructor({ addresses, credentials, failover }: Endpoint) {
    this.#clients = addresses.map(
      (address) => new Client(address, credentials, withServerName(address, CHANNEL_OPTIONS)),
    );
    this.#interceptors = failover ? [clientInterceptor({ addresses })] : [];
  }

  /** A client that is connected, or nothing once every address has refused or the time is up. */
  async connected(): Promise<Client | undefined> {
    const deadline = performance.now() + CONNECT_TIMEOUT_MS;
    while (performance.now() < deadline) {
      const states = this.#clients.map((client) => client.getChannel().getConnectivityState(true));
      if (states.includes(connectivityState.READY)) return this.#clients[states.indexOf(connectivityState.READY)];
      if (states.every((state) => state === connectivityState.TRANSIENT_FAILURE)) break;
      await sleep(10);
    }
    return undefined;
  }

  /** Lets the interceptor find the group, so that the first calls do not measure that. */
  async warmUp(): Promise<void> {
    if (this.#interceptors.length === 0) return;
    const options = { deadline: Date.now() + CONNECT_TIMEOUT_MS, interceptors: this.#interceptors };
    const method = { path: "/eropsar.v1.Gateway/Discover", requestSerialize: asBytes, responseDeserialize: asBytes };
    await callUnary(this.#next(), method, Buffer.alloc(0), new Metadata(), options).catch(() => {});
  }

  send(call: LoadCall, timeoutMs: number): Promise<Ending> {
    if (call.clientId !== ANONYMOUS) call.metadata.set("eropsar-client-id", call.clientId);
    call.metadata.set("eropsar-timing", "1");
    return new Promise((resolve) => {
      this.#start(call, Date.now() + timeoutMs).on("status", (ended: StatusObject) => resolve(endingOf(ended)));
    });
  }

  close(): void {
    for (const closable of [...this.#interceptors, ...this.#clients]) closable.close();
  }

  #start({ method, messages, metadata }: LoadCall, deadline: number): NodeJS.EventEmitter {
    const client = this.#next();
    const path = `/${method.name}`;
    const options = { deadline, interceptors: this.#interceptors };
    if (!method.requestStream) {
      const message = present(messages[0], "the request");
      if (!method.responseStream)
        return client.makeUnaryRequest(path, asBytes, asBytes, message, metadata, options, ignore);
      return client
        .makeServerStreamRequest(path, asBytes, asBytes, message, metadata, options)
        .on("error", ignore)
        .resume();
    }
    const stream = method.responseStream
      ? client.makeBidiStreamRequest(path, asBytes, asBytes, metadata, options).on("error", ignore).resume()
      : client.makeClientStreamRequest(path, asBytes, asBytes, metadata, options, ignore);
    for (const message of messages) stream.write(message);
    stream.end();
    return stream;
  }

  #next(): Client {
    const clients = this.#clients;
    for (let tries = this.#interceptors.length > 0 ? 0 : clients.length; tries > 0; tries--) {
      this.#turn = (this.#turn + 1) % clients.length;
      if (clients[this.#turn]?.getChannel().getConnectivityState(true) === connectivityState.READY) break;
    }
    return present(clients[this.#turn], "an address");
  }
}

export function endingOf({ code, details, metadata }: StatusObject): Ending {
  const priority = Number(metadata.get("eropsar-priority")[0]);
  const timing: Record<string, number> = {};
  for (const [, name = "", value] of String(metadata.get("eropsar-timing")[0]).matchAll(/(\w+)=([\d.]+)/g)) {
    if (Number.isFinite(Number(value))) timing[name] = Number(value);
  }
  return {
    code,
    details,
    timing,
    priority: Number.isInteger(priority) && priority >= 1 && priority <= 9 ? priority : undefined,
  };
}
