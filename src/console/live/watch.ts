import type { ServerResponse } from "node:http";
import type { Incarnation } from "../../driver/incarnation.js";
import type { DriverEvent } from "../../driver/ports.js";
import type { RunningReplica } from "../../replica/running-replica.js";
import { conditionOf } from "../../telemetry/condition.js";
import { queueOf } from "../../telemetry/metrics.js";
import { type Exchange, HttpError } from "../http.js";
import type { Frame, GroupFrame } from "../page/frames.js";
import { Camera } from "./camera.js";
import { CallSampler, LoadWindow } from "./load-window.js";
import { Recorder } from "./recorder.js";
import { ASK_EVERY_MS, onNote, progressOf, SAMPLE_MS, sendNote } from "./reporter.js";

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

const HISTORY_MS = 100;
const GROUP_MS = 250;
const LOAD_MS = 1000;

/**
 * Everything that runs while someone has the console open, and only then.
 * A new section takes a frame in page/frames.ts, an `#every` line here, and a panel in page/main.ts.
 */
export class Watch {
  readonly #stops: (() => unknown)[] = [];
  readonly #load = new LoadWindow(performance.now());
  #camera: Camera | undefined;
  #recorder: Recorder | undefined;

  /** `failed` is told of a fault in here, which must not stop the replica as one inside the driver would. */
  constructor(
    private readonly replica: RunningReplica,
    private readonly publish: (frame: Frame) => void,
    private readonly failed: (error: unknown) => void,
  ) {
    const { router } = replica;
    const calls = new CallSampler(router);
    const observe = (event: DriverEvent): void => this.#guard(() => this.#observe(event));
    const follow = (incarnation: Incarnation | undefined): void => {
      this.#camera = incarnation && new Camera(incarnation.driver);
      this.#recorder = incarnation && this.#camera && new Recorder(incarnation.driver, this.#camera);
    };
    follow(replica.incarnation);
    replica.on("driver", observe).on("incarnation", follow);
    this.#stops.push(
      () => replica.off("driver", observe).off("incarnation", follow),
      () => calls.close(),
      onNote(replica, (from, note) => {
        if (note.type === "progress") this.#camera?.heard(from, note);
        else if (note.type === "calls") this.#load.answered(note.bins);
      }),
    );

    this.#ask();
    this.#every(ASK_EVERY_MS, () => this.#ask());
    this.#every(SAMPLE_MS, () => this.#recorder?.sample());
    this.#every(GROUP_MS, () => [this.#group()]);
    this.#every(HISTORY_MS, () => {
      this.#load.queued(queueOf(replica.driver));
      return this.#camera && [{ type: "history", scene: this.#camera.develop(this.#camera.shoot()) }];
    });
    this.#every(LOAD_MS, () => {
      this.#load.answered(calls.take());
      const priorities = this.#load.advance(performance.now());
      return [{ type: "load", queueLimit: replica.config.queue.requests, priorities }];
    });
  }

  close(): void {
    for (const stop of this.#stops.splice(0)) stop();
  }

  #every(periodMs: number, frames: () => readonly Frame[] | undefined): void {
    const timer = setInterval(() => this.#guard(() => frames()?.forEach(this.publish)), periodMs);
    this.#stops.push(() => clearInterval(timer));
  }

  #guard(action: () => void): void {
    try {
      action();
    } catch (error) {
      this.failed(error);
    }
  }

  #observe(event: DriverEvent): void {
    this.#recorder?.observe(event);
    if (event.type === "undone")
      for (const { request } of event.entries) this.#load.count("rollbacks", request.priority);
    else if (event.type === "rerun") this.#load.count(event.how, event.priority);
  }

  #ask(): undefined {
    sendNote(this.replica, { type: "ask" });
  }

  #group(): GroupFrame {
    const { replica } = this;
    const { router } = replica;
    const { config, self, tls } = replica;
    const driver = replica.driver;
    const own = progressOf(this.replica);
    const members = driver?.members ?? config.replicas.map((replica) => ({ ...replica, voter: true }));
    const replicas = members.map(({ id, address, voter }) => {
      const httpAddress = config.replicas.find((replica) => replica.id === id)?.httpAddress;
      return {
        id,
        address,
        voter,
        consoleUrl: httpAddress && `${tls ? "https" : "http"}://${httpAddress}/`,
        suspected: own?.suspects.includes(id) ?? false,
        report: id === self.id ? own : this.#camera?.reportOf(id),
      };
    });
    return {
      type: "group",
      cluster: config.cluster,
      self: self.id,
      ...conditionOf(replica, router),
      problems: [...replica.problems.values()],
      coordinator: router.view().coordinator,
      round: driver?.consensus.round ?? 0,
      majority: driver?.roster.majority ?? 0,
      replicas,
    };
  }
}
