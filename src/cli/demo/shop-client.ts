import { Client, credentials, Metadata, type ServiceDefinition, type StatusObject } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { present, UserError } from "../../base/errors.js";
import { clientInterceptor } from "../../client/index.js";
import { type Ending, endingOf } from "../../load/sender.js";

/** The fields of examples/shop/shop.proto that the demo reads. */
interface Replies {
  GetProduct: { priceCents: number };
  Checkout: { totalCents: number };
  Reprice: { repricings: number };
  Audit: { balanced: boolean; orders: number; repricings: number };
}

export interface Answer<Reply> extends Ending {
  readonly reply: Reply;
  readonly position: number;
  readonly tookMs: number;
  readonly endedAtMs: number;
}

const TIMEOUT_MS = 30_000;

export class ShopClient {
  readonly #methods: ServiceDefinition;
  readonly #interceptor: ReturnType<typeof clientInterceptor>;
  readonly #client: Client;

  constructor(protos: readonly string[], addresses: readonly string[]) {
    this.#methods = loadSync([...protos], { longs: Number, defaults: true })["shop.Shop"] as ServiceDefinition;
    this.#interceptor = clientInterceptor({ addresses });
    const options = { interceptors: [this.#interceptor] };
    this.#client = new Client(present(addresses[0], "an address"), credentials.createInsecure(), options);
  }

  call<Name extends keyof Replies>(clientId: string, name: Name, request: object = {}): Promise<Answer<Replies[Name]>> {
    const { path, requestSerialize, responseDeserialize } = present(this.#methods[name], "a method of the shop");
    const metadata = new Metadata();
    metadata.set("eropsar-client-id", clientId);
    metadata.set("eropsar-timing", "1");
    const startedAtMs = performance.now();
    return new Promise((resolve, reject) => {
      let reply: Replies[Name];
      const options = { deadline: Date.now() + TIMEOUT_MS };
      this.#client
        .makeUnaryRequest(path, requestSerialize, responseDeserialize, request, metadata, options, (error, value) => {
          if (error) reject(new UserError(`${name} failed: ${error.message}`));
          reply = value;
        })
        .on("status", (status: StatusObject) => {
          const position = Number(status.metadata.get("eropsar-position")[0]);
          const endedAtMs = performance.now();
          resolve({ ...endingOf(status), reply, position, endedAtMs, tookMs: Math.round(endedAtMs - startedAtMs) });
        });
    });
  }

  close(): void {
    this.#interceptor.close();
    this.#client.close();
  }
}
