import type { ServerResponse } from "node:http";
import type { RunningReplica } from "../../replica/running-replica.js";
import { type Exchange, HttpError } from "../http.js";
import type { Frame } from "../page/frames.js";
import { Watch } from "./watch.js";

const MAX_VIEWERS = 32;
/** A viewer this far behind is cut off. Its page connects again. */
const UNSENT_BYTES = 1024 * 1024;

/** Streams frames, one JSON line each, to the open consoles. With none open there is no timer and no listener. */
export class Feed {
  readonly #viewers = new Set<ServerResponse>();
  #watch: Watch | undefined;

  constructor(private readonly replica: RunningReplica) {}

  watch({ request, response }: Exchange): void {
    if (this.#viewers.size >= MAX_VIEWERS) throw new HttpError(503, `${MAX_VIEWERS} consoles are open already`);
    response.writeHead(200, { "content-type": "application/x-ndjson", "x-accel-buffering": "no" }).flushHeaders();
    if (request.method === "HEAD") {
      response.end();
      return;
    }
    this.#viewers.add(response);
    request.socket.once("close", () => this.#drop(response));
    this.#watch ??= new Watch(
      this.replica,
      (frame) => this.#publish(frame),
      (error) => {
        this.replica.logger.error({ err: error }, "the console's live view failed");
        this.close();
      },
    );
  }

  close(): void {
    for (const viewer of this.#viewers) this.#drop(viewer);
  }

  #publish(frame: Frame): void {
    const line = `${JSON.stringify(frame)}\n`;
    for (const viewer of this.#viewers) {
      if (viewer.writableLength > UNSENT_BYTES) this.#drop(viewer);
      else viewer.write(line);
    }
  }

  #drop(viewer: ServerResponse): void {
    if (!this.#viewers.delete(viewer)) return;
    viewer.destroy();
    if (this.#viewers.size > 0) return;
    this.#watch?.close();
    this.#watch = undefined;
  }
}
