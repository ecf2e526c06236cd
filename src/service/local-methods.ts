import type { Writable } from "node:stream";
import { LocalConnection } from "../state/connections/read-connection.js";
import { openForReading } from "../state/state-file.js";
import { Code } from "../wire/call.js";
import { buildHandlers } from "./build-handlers.js";
import { type Handler, isReply, writeReturned } from "./handlers/invoke.js";
import type { LoadedModule } from "./read-module.js";

type Callback = (error: unknown, reply?: unknown) => void;

interface Attachment {
  readonly stateFile: string;
  connection?: LocalConnection;
  handlers?: Map<string, Handler>;
}

/** A service's local methods. They run on the main thread, and read the state of the execution that is attached. */
export class LocalMethods {
  readonly #attached: Attachment[] = [];

  constructor(private readonly loaded: LoadedModule) {}

  /** Returns a function that detaches. */
  attach(stateFile: string): () => void {
    const attachment: Attachment = { stateFile };
    this.#attached.push(attachment);
    return () => {
      this.#attached.splice(this.#attached.indexOf(attachment), 1);
      attachment.connection?.close();
    };
  }

  /** A grpc-js handler. */
  handler(path: string): (call: Writable, callback?: Callback) => void {
    return (call, callback) => {
      this.#handle(path, call, callback).catch((error: unknown) => {
        const status = typeof error === "object" && error !== null ? error : new Error(String(error));
        if (callback === undefined) call.emit("error", status);
        else callback(status);
      });
    };
  }

  async #handle(path: string, call: Writable, callback: Callback | undefined): Promise<void> {
    const handler = this.#handlers()?.get(path);
    if (handler === undefined) throw Object.assign(new Error("the replica is restarting"), { code: Code.unavailable });
    const returned = await handler.handle(call, callback);
    if (callback === undefined) await writeReturned(call, returned);
    else if (isReply(handler, returned)) callback(null, returned ?? {});
  }

  #handlers(): Map<string, Handler> | undefined {
    const attachment = this.#attached.at(-1);
    if (attachment === undefined) return undefined;
    attachment.connection ??= new LocalConnection(openForReading(attachment.stateFile));
    attachment.handlers ??= buildHandlers(this.loaded, attachment.connection);
    return attachment.handlers;
  }
}
