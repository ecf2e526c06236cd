import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { ServerWritableStream } from "@grpc/grpc-js";
import { LIMITS } from "../base/limits.js";
import { stopping } from "../driver/refusals.js";
import type { FeatureHost, RunningFeature } from "../server/feature.js";
import { respond } from "../server/grpc-call.js";
import type { MethodInfo } from "../service/load-service.js";
import { callWith } from "../state/system-methods.js";
import { type Call, Code, FATE_TRAILER, failure, type Outcome, refusal, unplaced } from "../wire/call.js";
import { headerText, isLogged, Key, textHeader, toHeaders, toMetadata } from "../wire/metadata.js";
import { headersBytes, refuseOversized } from "../wire/sizes.js";

type Stream = ServerWritableStream<unknown, unknown>;

interface Watcher {
  readonly stream: Stream;
  readonly method: MethodInfo;
  readonly call: Call;
  readonly clientId: string;
  /** Undefined until its first result, which is a linearizable read. */
  priority: number | undefined;
  sent: Buffer | undefined;
  /** The state has changed since its last look. */
  stale: boolean;
}

const LOOKS_AT_ONCE = 32;
/** After a round of looks comes a pause so many times as long, so that watches leave the cores to the writes. */
const PAUSE_FACTOR = 12;
const SHORTEST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 2000;
const CHECK_MS = 500;
/** An election is over well before this. After it, silence would be taken for "no change". */
const UNREADY_CHECKS = 4;

export function startWatchers(replica: FeatureHost): RunningFeature {
  const watchers = new Watchers(replica);
  const methods = replica.service.methods.filter(({ factory }) => factory === "watches");
  const handlerOf = (method: MethodInfo) => (stream: Stream, _callback: unknown, clientId: string) =>
    watchers.add(stream, method, clientId);
  return { locals: Object.fromEntries(methods.map((method) => [method.path, handlerOf(method)])) };
}

/** The open watches of one replica. After a commit each query runs again, and a result that differs is sent. */
class Watchers {
  readonly #open = new Set<Watcher>();
  readonly #seed = randomBytes(16);
  #looks = 0;
  #looking = false;
  #unreadyChecks = 0;

  constructor(private readonly replica: FeatureHost) {
    const timer = setInterval(() => this.#checkReadiness(), CHECK_MS).unref();
    replica.onClose(() => clearInterval(timer));
    replica.on("incarnation", (begun) => begun === undefined && this.#endAll(stopping("not-run")));
    replica.on("committed", () => {
      for (const watcher of this.#open) watcher.stale = true;
      void this.#lookAtAll();
    });
    const read = (): Record<string, number> => ({ open: this.#open.size });
    replica.gauges.push({ name: "eropsar_watches", help: "Watches at this replica.", label: "state", read });
  }

  add(stream: Stream, method: MethodInfo, clientId: string): void {
    const headers = toHeaders(stream.metadata);
    const message = method.requestSerialize(stream.request);
    const call = { ...callWith(method.path, message), metadata: headers.filter(isLogged) };
    const watcher: Watcher = { stream, method, call, clientId, priority: undefined, sent: undefined, stale: false };
    const full = refusal(Code.resourceExhausted, `the replica has its limit of ${LIMITS.watches} watches`, "not-run");
    const refused = this.#open.size >= LIMITS.watches ? full : refuseOversized(message.length, headersBytes(headers));
    this.#open.add(watcher);
    if (refused !== undefined) {
      this.#end(watcher, refused);
      return;
    }
    stream.sendMetadata(toMetadata([textHeader(Key.watch, 1)]));
    const cancel = this.replica.router.call({ call, clientId, timeoutMs: undefined }, ({ outcome, priority }) => {
      watcher.priority = priority;
      this.#show(watcher, outcome);
      void this.#lookAtAll();
    });
    stream.on("drain", () => void this.#lookAtAll());
    stream.on("cancelled", () => {
      this.#open.delete(watcher);
      cancel();
    });
  }

  /** A slow reader is passed over, and gets the latest result when it has caught up. */
  #due(): Watcher[] {
    return [...this.#open].filter(({ stale, priority, stream }) => stale && priority && !stream.writableNeedDrain);
  }

  async #lookAtAll(): Promise<void> {
    if (this.#looking) return;
    this.#looking = true;
    for (let due = this.#due(); due.length > 0; due = this.#due()) {
      const startedAt = performance.now();
      while (due.length > 0) await Promise.all(due.splice(0, LOOKS_AT_ONCE).map((watcher) => this.#look(watcher)));
      const pauseMs = Math.max(SHORTEST_PAUSE_MS, PAUSE_FACTOR * (performance.now() - startedAt));
      await sleep(Math.min(pauseMs, LONGEST_PAUSE_MS), undefined, { ref: false });
    }
    this.#looking = false;
  }

  async #look(watcher: Watcher): Promise<void> {
    const { incarnation, config } = this.replica;
    const { call, clientId, priority = 0 } = watcher;
    const execution = incarnation?.execution;
    if (execution === undefined || !this.#open.has(watcher)) return;
    watcher.stale = false;
    let timer: NodeJS.Timeout | undefined;
    const result = await new Promise<Outcome | Error>((resolve) => {
      const circumstances = { serial: ++this.#looks, clientId, priority, time: Date.now(), seed: this.#seed };
      const abandon = execution.read(call, circumstances, resolve);
      timer = setTimeout(() => {
        abandon();
        resolve(failure(Code.deadlineExceeded, "the watch's query did not end by deadlineMs"));
      }, config.deadlineMs);
    });
    clearTimeout(timer);
    if (result instanceof Error) incarnation?.end(result);
    else if (headerText(result.trailers, FATE_TRAILER) === undefined) this.#show(watcher, result);
    else watcher.stale = true;
  }

  #show(watcher: Watcher, outcome: Outcome): void {
    const [message] = outcome.messages;
    if (!this.#open.has(watcher)) return;
    if (outcome.code !== Code.ok || message === undefined) this.#end(watcher, outcome);
    else if (!watcher.sent?.equals(message)) {
      // A copy, since the message is a view of all that came with it.
      watcher.sent = Buffer.from(message);
      watcher.stream.write(watcher.method.responseDeserialize(watcher.sent));
    }
  }

  #checkReadiness(): void {
    this.#unreadyChecks = this.#open.size === 0 || this.replica.router.view().ready ? 0 : this.#unreadyChecks + 1;
    if (this.#unreadyChecks < UNREADY_CHECKS) return;
    this.#endAll(refusal(Code.unavailable, "the replica is out of step with the group; watch at another", "not-run"));
  }

  #endAll(outcome: Outcome): void {
    for (const watcher of this.#open) this.#end(watcher, outcome);
  }

  #end(watcher: Watcher, outcome: Outcome): void {
    if (this.#open.delete(watcher)) respond(watcher.stream, undefined, unplaced({ ...outcome, headers: [] }), []);
  }
}
