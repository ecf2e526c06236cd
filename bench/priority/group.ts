import { rmSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Client, credentials, Metadata, type ServiceDefinition } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { packagePath } from "../../src/base/package-path.js";
import type { ConfigInput } from "../../src/config/config.js";
import { Cluster } from "../../test/support/cluster.js";
import { memoryMbOf } from "../../test/support/process-tree.js";
import { warmUp } from "../compare/driver.js";
import { nowMs } from "./service.mjs";

const definition = loadSync(packagePath("bench/priority/bench.proto"), {
  longs: Number,
  defaults: true,
  includeDirs: [packagePath("examples/shop")],
});
const methods = { ...definition["bench.Work"], ...definition["bench.Peak"] } as ServiceDefinition;

export interface Answer {
  readonly code: number;
  readonly reply: Record<string, number> | undefined;
  readonly endedAt: number;
  /** From the trailer that a call with the header eropsar-timing gets. */
  readonly resumed: number;
  readonly repeated: number;
  readonly processMs: number;
}

/** Three replicas of the benchmark's service, called in turn by stock gRPC clients, which never retry. */
export class Group {
  readonly #clients: Client[];
  readonly #open = new Set<{ cancel(): void }>();
  #turn = 0;

  private constructor(private readonly cluster: Cluster) {
    this.#clients = cluster.config.replicas.map(({ address }) => new Client(address, credentials.createInsecure()));
  }

  /** Each replica has a Linux session of its own, as in production, so none can rely on being nicer than another. */
  static async run<T>(
    settings: Partial<ConfigInput>,
    warmUpSeconds: number,
    use: (group: Group) => Promise<T>,
  ): Promise<T> {
    const cluster = await Cluster.create({ ...settings, service: packagePath("bench/priority/service.mjs") });
    const group = new Group(cluster);
    const sweep = (): void => {
      for (const { child } of cluster.processes.values()) child.kill("SIGKILL");
      rmSync(cluster.folder, { recursive: true, force: true, maxRetries: 5 });
    };
    process.once("exit", sweep);
    try {
      for (const id of cluster.ids) cluster.start(id, { wrapper: ["setsid"] });
      await cluster.ready();
      await warmUp((_caller, _callers, done) => group.call("Do", {}, {}).then(() => done()), warmUpSeconds, 3);
      return await use(group);
    } finally {
      for (const client of group.#clients) client.close();
      process.off("exit", sweep);
      await cluster.stop();
    }
  }

  call(method: string, request: object, headers: Record<string, string>, timeoutMs = 30_000): Promise<Answer> {
    const { path, requestSerialize, responseDeserialize } = methods[method];
    const client = this.#clients[this.#turn++ % this.#clients.length];
    const [metadata, options] = [Metadata.fromHttp2Headers(headers), { deadline: Date.now() + timeoutMs }];
    return new Promise((resolve) => {
      let reply: Answer["reply"];
      const call = client.makeUnaryRequest(
        path,
        requestSerialize,
        responseDeserialize,
        request,
        metadata,
        options,
        (_error, message) => {
          reply = message;
        },
      );
      call.on("status", ({ code, metadata: trailers }) => {
        const countOf = (name: string): number =>
          Number(new RegExp(`${name}=(\\d+)`).exec(String(trailers.get("eropsar-timing")))?.[1] ?? 0);
        this.#open.delete(call);
        resolve({
          code,
          reply,
          endedAt: nowMs(),
          resumed: countOf("resumed"),
          repeated: countOf("repeated"),
          processMs: countOf("process"),
        });
      });
      this.#open.add(call);
    });
  }

  /** Cancels the open calls, and waits until the queue is empty. */
  async drain(): Promise<void> {
    for (const call of this.#open) call.cancel();
    while ((await this.call("Do", {}, {})).code !== 0) {
      await this.cluster.ready();
    }
  }

  /** Of the largest replica, with every process that it has started. */
  memoryMb(): number {
    return Math.max(...Array.from(this.cluster.processes.values(), ({ child }) => memoryMbOf(child.pid)));
  }
}

export function exponential(random: () => number, mean: number): number {
  return -mean * Math.log(1 - random());
}

/** Open loop: calls `arrive` at Poisson times, with the moment that it was due, whatever became of earlier calls. */
export async function arrivals<T>(
  random: () => number,
  perSecond: number,
  durationMs: number,
  arrive: (dueAt: number) => T,
): Promise<T[]> {
  const startedAt = nowMs();
  const made: T[] = [];
  for (let at = exponential(random, 1000 / perSecond); at < durationMs; at += exponential(random, 1000 / perSecond)) {
    const earlyMs = startedAt + at - nowMs();
    if (earlyMs > 0) await sleep(Math.ceil(earlyMs));
    made.push(arrive(startedAt + at));
  }
  await sleep(Math.max(0, startedAt + durationMs - nowMs()));
  return made;
}
