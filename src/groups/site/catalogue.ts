import { Code } from "../../wire/call.js";
import { GroupError } from "../errors.js";
import type { Layer, NamedLayer } from "../layer.js";
import { atomic } from "../layers/atomic.js";
import { causal } from "../layers/causal.js";
import { fifo } from "../layers/fifo.js";
import { reliable } from "../layers/reliable.js";
import { total } from "../layers/total.js";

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
