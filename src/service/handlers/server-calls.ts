import { EventEmitter } from "node:events";
import { Readable, Writable } from "node:stream";
// All of grpc-js would cost each thread 100 ms and several megabytes.
import { Metadata } from "@grpc/grpc-js/build/src/metadata.js";
import type { Run } from "../../state/run.js";
import type { Call } from "../../wire/call.js";
import { RunContext } from "./context.js";
import type { Response } from "./response.js";

export interface Exchange {
  readonly call: Call;
  readonly run: Run;
  readonly response: Response;
}

// biome-ignore lint/suspicious/noExplicitAny: TypeScript demands this signature of a mixin's base
type Emitter = new (...parameters: any[]) => EventEmitter;

/** What all of grpc-js's server calls have. Whatever depends on the entry replica's connection is constant. */
function serverCall<Base extends Emitter>(base: Base) {
  return class extends base {
    request: unknown;
    #exchange!: Exchange;
    #metadata: Metadata | undefined;
    #context: RunContext | undefined;

    attach(exchange: Exchange, request: unknown): this {
      this.#exchange = exchange;
      this.request = request;
      exchange.run.onAbort = () => {
        this.emit("cancelled", "cancelled");
        if (this instanceof Readable || this instanceof Writable) this.destroy();
      };
      return this;
    }

    get cancelled(): boolean {
      return this.#exchange.run.state === "aborted";
    }

    get context(): RunContext {
      this.#context ??= new RunContext(this.#exchange.run, this.#exchange.call.requestId);
      return this.#context;
    }

    get metadata(): Metadata {
      if (this.#metadata !== undefined) return this.#metadata;
      const metadata = new Metadata();
      for (const { key, value } of this.#exchange.call.metadata) {
        metadata.add(key, key.endsWith("-bin") ? Buffer.from(value) : value.toString("latin1"));
      }
      this.#metadata = metadata;
      return metadata;
    }

    sendMetadata(headers: Metadata): void {
      this.#exchange.response.sendHeaders(headers);
    }

    getPath(): string {
      return this.#exchange.call.method;
    }

    getPeer(): string {
      return "unknown";
    }

    getHost(): string {
      return "";
    }

    getDeadline(): number {
      return Number.POSITIVE_INFINITY;
    }

    getAuthContext(): object {
      return {};
    }
  };
}

const UnaryCall = serverCall(EventEmitter);
const ReadableCall = serverCall(Readable);

class WritableCall extends serverCall(Writable) {
  trailers: Metadata | undefined;

  override end(trailers?: unknown): this {
    this.trailers ??= trailers as Metadata | undefined;
    return super.end();
  }
}

export function unaryCall(exchange: Exchange, request: unknown): EventEmitter {
  return new UnaryCall().attach(exchange, request);
}

export function clientStreamingCall(exchange: Exchange, requests: readonly unknown[]): Readable {
  const call = new ReadableCall({ objectMode: true, read() {} }).attach(exchange, undefined);
  for (const request of requests) call.push(request);
  call.push(null);
  return call;
}

export function serverStreamingCall(exchange: Exchange, request: unknown): Writable {
  const { run, response } = exchange;
  const call = new WritableCall({
    objectMode: true,
    write(message: unknown, _encoding: string, written: () => void) {
      const refusal = response.add(message);
      if (refusal === undefined) return written();
      run.crash(refusal);
      // Stops a loop that would write for ever without yielding.
      throw Object.assign(new Error(refusal.details), { code: refusal.code });
    },
    final(ended: () => void) {
      run.answer(response.succeeded(call.trailers));
      ended();
    },
  }).attach(exchange, request);
  call.on("error", (error) => run.crash(response.failed(error, call.trailers)));
  return call;
}
