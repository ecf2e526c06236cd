/** What the entry replica must know about a method of the service. */
export interface MethodInfo {
  /** The gRPC path, such as /shop.Shop/Checkout. */
  readonly path: string;
  readonly requestStream: boolean;
  readonly responseStream: boolean;
  /** Marked `idempotency_level = NO_SIDE_EFFECTS`, and the state can be read beside the executor. */
  readonly readOnly: boolean;
  /** The text of its handler calls `fetch` or the like. */
  readonly namesNetwork?: boolean;
  /** The grpc-js handler of a local method, which runs on the entry replica alone. */
  readonly local: ((...args: never[]) => unknown) | undefined;
  requestDeserialize(data: Buffer): unknown;
  requestSerialize(message: unknown): Buffer;
  responseDeserialize(data: Buffer): unknown;
  responseSerialize(message: unknown): Buffer;
}
