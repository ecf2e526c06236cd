import { present } from "../../base/errors.js";
import type { Header, LayerContext, LayerInstance, NamedLayer } from "../layer.js";
import { HoldBack } from "./fifo.js";

/** A message arrives after all that its sender had sent or received. The header is a vector clock. */
export const causal: NamedLayer = {
  name: "causal",
  needs: ["reliable"],
  offers: ["fifo"],
  create(context: LayerContext): LayerInstance {
    const held = new HoldBack(context.sites);
    let sent = 0;

    function deliverFrom(site: number): boolean {
      const causesAreHere = (vector: Header): boolean =>
        held.taken.every((count, other) => other === site || count >= (vector[other] ?? 0));
      const next = held.take(site, causesAreHere);
      if (next) context.up(next.packet);
      return next !== undefined;
    }

    return {
      down: (packet) => context.down(packet, held.taken.with(context.self, ++sent)),
      up(packet, vector) {
        held.add(present(vector[packet.site], "the sender's count"), packet, vector);
        let delivered = deliverFrom(packet.site);
        while (delivered && held.bytes > 0) delivered = held.taken.some((_, site) => deliverFrom(site));
      },
      backlog: () => held.bytes,
      close: () => held.clear(),
    };
  },
};
