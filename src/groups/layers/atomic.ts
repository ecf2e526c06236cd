import { type LowestContext, type LowestInstance, type NamedLayer, weightOf } from "../layer.js";

/** Total order by E-GAF: messages travel in the log, which keeps each site's in the order of sending. */
export const atomic: NamedLayer = {
  name: "atomic",
  offers: ["reliable", "fifo", "causal"],
  create(context: LowestContext): LowestInstance {
    let undecidedBytes = 0;
    let closed = false;
    return {
      down(packet) {
        undecidedBytes += weightOf(packet);
        context.order(packet, []);
      },
      up(packet) {
        if (packet.site === context.self) undecidedBytes -= weightOf(packet);
        context.up(packet);
      },
      backlog: () => (closed ? 0 : undecidedBytes),
      close() {
        closed = true;
      },
    };
  },
};
