import { messageOf } from "../../base/errors.js";
import { Code } from "../../wire/call.js";
import { GroupError, MESSAGE_BYTES } from "../errors.js";
import type { Header, Layer, LowestContext, LowestInstance, NamedLayer, Packet } from "../layer.js";
import { causal, fifo } from "../layers/fifo.js";
import { reliable } from "../layers/reliable.js";
import { atomic, total } from "../layers/total.js";

/** What lies above and below a stack. */
interface StackEnds {
  readonly self: number;
  readonly sites: number;
  /** "all" is every site's link, and this site too. */
  transmit(route: number | "all" | "log", packet: Packet): void;
  deliver(packet: Packet): void;
  /** A layer threw, so the members here may have missed a message. */
  failed(reason: string): void;
}

const NO_DATA = Buffer.alloc(0);

/** The layers of one view at one site. It keeps their headers apart, and their exceptions away from the replica. */
export class Stack {
  readonly #layers: (LowestInstance | undefined)[] = [];

  constructor(
    private readonly kinds: readonly NamedLayer[],
    private readonly ends: StackEnds,
  ) {
    for (const [level, kind] of kinds.entries()) {
      try {
        this.#layers[level] = kind.create(this.#context(level));
      } catch (error) {
        this.#fail(level, error);
      }
    }
  }

  send(from: string, data: Buffer): void {
    this.#down(this.kinds.length - 1, { site: this.ends.self, from, data, headers: [] });
  }

  receive(packet: Packet): void {
    this.#up(0, packet);
  }

  step(nowMs: number): void {
    this.#each((layer) => layer.step?.(nowMs));
  }

  backlog(): number {
    let bytes = 0;
    this.#each((layer) => {
      bytes += layer.backlog?.() ?? 0;
    });
    return bytes;
  }

  flush(): void {
    this.#layers[0]?.flush?.();
  }

  close(): void {
    this.#each((layer) => layer.close?.());
  }

  #each(action: (layer: LowestInstance) => void): void {
    for (let level = 0; level < this.#layers.length; level++) {
      const layer = this.#layers[level];
      try {
        if (layer) action(layer);
      } catch (error) {
        this.#fail(level, error);
      }
    }
  }

  #down(level: number, packet: Packet): void {
    try {
      if (level < 0) this.ends.transmit("all", packet);
      else this.#layers[level]?.down(packet);
    } catch (error) {
      this.#fail(level, error);
    }
  }

  /** A signal has no header for the layers above the one that sent it, and goes no further. */
  #up(level: number, packet: Packet): void {
    const { site, from, data, headers } = packet;
    if (level === this.kinds.length && from !== "") this.ends.deliver(packet);
    if (headers[0] === undefined) return;
    try {
      this.#layers[level]?.up({ site, from, data, headers: headers.slice(1) }, headers[0]);
    } catch (error) {
      this.#fail(level, error);
    }
  }

  #fail(level: number, error: unknown): void {
    this.ends.failed(`layer ${this.kinds[level]?.name} failed: ${messageOf(error)}`);
  }

  #context(level: number): LowestContext {
    const { self, sites } = this.ends;
    const blank: Packet = { site: self, from: "", data: NO_DATA, headers: [] };
    return {
      self,
      sites,
      down: (packet, header = []) => this.#down(level - 1, withHeader(packet, header)),
      up: (packet) => this.#up(level + 1, checked(packet)),
      signal: (header) => this.#down(level - 1, withHeader(blank, header)),
      sendTo: (site, packet, header) => this.ends.transmit(site, withHeader(packet, header)),
      order: (packet, header) => this.ends.transmit("log", withHeader(packet, header)),
    };
  }
}

/** A layer's mistake must show in the layer, and not later in a codec. */
function checked(packet: Packet): Packet {
  const { site, from, data, headers } = packet;
  if (!Number.isInteger(site) || typeof from !== "string" || !Array.isArray(headers) || !Buffer.isBuffer(data)) {
    throw new TypeError("a changed packet must be { ...packet, data }, with a Buffer as its data");
  }
  if (data.length > 2 * MESSAGE_BYTES) throw new RangeError(`a packet may grow to ${2 * MESSAGE_BYTES} bytes`);
  return packet;
}

function withHeader(packet: Packet, header: Header): Packet {
  const { site, from, data, headers } = checked(packet);
  if (!header.every((number) => Number.isSafeInteger(number) && number >= 0)) {
    throw new RangeError("a header must be a list of whole numbers, none below 0");
  }
  return { site, from, data, headers: [header, ...headers] };
}

const MAX_LAYERS = 16;

function refuse(reason: string): never {
  throw new GroupError(Code.invalidArgument, `the stack cannot work: ${reason}`);
}

/** The layers that one site can stack: ours, and the service module's. */
export class Catalogue {
  readonly #layers = new Map<string, NamedLayer>();

  constructor(origin: number, custom: Readonly<Record<string, Layer>> = {}) {
    for (const layer of [reliable, fifo, causal, total(origin), atomic]) this.#layers.set(layer.name, layer);
    for (const [name, layer] of Object.entries(custom)) {
      if (this.#layers.has(name)) refuse(`the service module's groupLayers must not redefine ${name}`);
      this.#layers.set(name, { name, needs: layer.needs, offers: layer.offers, create: (at) => layer.create(at) });
    }
  }

  /** The layers to run, lowest first. Throws the reason if they cannot work together. */
  resolve(names: readonly string[]): NamedLayer[] {
    if (names.length > MAX_LAYERS) refuse(`it has more than ${MAX_LAYERS} layers`);
    const layers = names.map((name) => this.#layer(name));
    const offered = new Set<string>();
    for (const [index, { name, needs = [], offers = [] }] of layers.entries()) {
      if (names.indexOf(name) < index) refuse(`${name} is in it twice`);
      const lacking = needs.find((need) => !offered.has(need));
      if (lacking !== undefined) refuse(`${name} needs ${lacking} below it, and layers are listed lowest first`);
      for (const offer of [name, ...offers]) offered.add(offer);
    }
    if (layers[0] !== reliable && layers[0] !== atomic) refuse("its first layer must be reliable or atomic");
    if (!layers.includes(atomic)) return layers;

    // Nothing travels below atomic, which is no loss only where it offers the same.
    if (names.includes("total")) refuse("total and atomic each make their own order; choose one");
    const bypassed = layers.splice(0, layers.indexOf(atomic)).find(({ name }) => !atomic.offers?.includes(name));
    if (bypassed) refuse(`atomic sends through the log, so ${bypassed.name} must be above it`);
    if (layers.includes(reliable)) refuse("atomic is reliable already, and reliable can only be the first layer");
    return layers;
  }

  #layer(name: string): NamedLayer {
    const known = [...this.#layers.keys()].join(", ");
    return this.#layers.get(name) ?? refuse(`there is no layer ${JSON.stringify(name.slice(0, 64))}; use ${known}`);
  }
}
