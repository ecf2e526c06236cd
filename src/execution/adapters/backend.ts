import { type ChildProcess, spawn } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Client, credentials, Metadata } from "@grpc/grpc-js";
import { present } from "../../base/errors.js";
import type { Sidecar } from "../../service/module.js";
import { callUnary, ownService } from "../../wire/rpc.js";

const RESTORE_TIMEOUT_MS = 30_000;
const CHANNEL_OPTIONS = {
  "grpc.use_local_subchannel_pool": 1,
  "grpc.enable_http_proxy": 0,
  "grpc.initial_reconnect_backoff_ms": 20,
  "grpc.max_reconnect_backoff_ms": 100,
  "grpc.max_receive_message_length": -1,
};

const methods = ownService("processor.proto", "eropsar.processor.v1.Processor");

/** A connection to a sidecar's backend, and its process if we started it. */
export class Backend {
  readonly #client: Client;
  readonly #child: ChildProcess | undefined;
  readonly #socketFolder: string | undefined;
  /** Each ends one call that is in progress. */
  readonly #failures = new Set<(error: unknown) => void>();
  #ended: Error | undefined;

  constructor(sidecar: Sidecar, folder: string) {
    if ("address" in sidecar) {
      this.#client = new Client(sidecar.address, credentials.createInsecure(), CHANNEL_OPTIONS);
      return;
    }
    // Only this user can reach a socket in this folder.
    this.#socketFolder = mkdtempSync(join(tmpdir(), "eropsar-backend-"));
    const address = `unix:${join(this.#socketFolder, "socket")}`;
    const [program = "", ...args] = sidecar.command;
    const child = spawn(program, args, { cwd: folder, env: { ...process.env, EROPSAR_BACKEND_ADDRESS: address } });
    for (const output of [child.stdout, child.stderr]) output?.on("data", (data) => process.stderr.write(data));
    child.on("error", (error) => this.#end(error));
    child.on("exit", (code, signal) => this.#end(new Error(`${program} ended with ${signal ?? `exit code ${code}`}`)));
    this.#child = child;
    this.#client = new Client(address, credentials.createInsecure(), CHANNEL_OPTIONS);
  }

  /** SetState comes first, so it is the one call that waits for the backend to listen. */
  async call<T>(name: "Dispatch" | "GetState" | "SetState", request: object, signal?: AbortSignal): Promise<T> {
    const waitForReady = name === "SetState";
    const options = waitForReady ? { deadline: Date.now() + RESTORE_TIMEOUT_MS } : {};
    if (this.#ended) throw this.#ended;
    signal?.throwIfAborted();
    const stop = new AbortController();
    const fail = (error: unknown): void => stop.abort(error);
    const metadata = new Metadata({ waitForReady });
    this.#failures.add(fail);
    signal?.addEventListener("abort", fail);
    return callUnary<T>(this.#client, present(methods[name], name), request, metadata, options, stop.signal).finally(
      () => {
        this.#failures.delete(fail);
        signal?.removeEventListener("abort", fail);
      },
    );
  }

  /** The backend holds nothing that the state file lacks, so it need not end gracefully. */
  close(): void {
    this.#end(new Error("the backend was stopped"));
    this.#client.close();
    this.#child?.stdin?.destroy();
    this.#child?.kill("SIGKILL");
    if (this.#socketFolder !== undefined) rmSync(this.#socketFolder, { recursive: true, force: true });
  }

  #end(error: Error): void {
    this.#ended ??= error;
    for (const fail of this.#failures) fail(error);
  }
}
