import { randomUUID } from "node:crypto";
import { type CallOptions, Client, Metadata, type ServiceError, type StatusObject } from "@grpc/grpc-js";
import { UserError } from "../base/errors.js";
import { Key, metadataText } from "../wire/metadata.js";

/** Plain text: it can be stored, or handed to another process that has the same client id. */
export type Ticket = string;

// Classes with private members, as those of grpc-js are, would fit only our own copy of it.
type AnyClient = Pick<Client, "close" | "waitForReady">;
type AnyMetadata = Pick<Metadata, "get" | "getMap" | "getOptions">;
type CopyBound = "credentials" | "parent" | "interceptors" | "interceptor_providers";

export interface TicketOptions extends Omit<CallOptions, CopyBound>, Partial<Record<CopyBound, object>> {
  readonly metadata?: AnyMetadata;
  /** In place of `deadline`. 30 s if neither is given. */
  readonly timeoutMs?: number;
}

/** Generated clients list their overloads in different orders, so each of the last three or four is looked at. */
type Overloads<F> = F extends {
  (...args: infer A): unknown;
  (...args: infer B): unknown;
  (...args: infer C): unknown;
  (...args: infer D): unknown;
}
  ? A | B | C | D
  : never;
type Unary<Args> = Args extends [infer Request, AnyMetadata, ...unknown[], (error: never, reply: infer Reply) => void]
  ? { request: Request; reply: NonNullable<Reply> }
  : never;
type Method<C, Name extends keyof C> = [Unary<Overloads<C[Name]>>] extends [never]
  ? { request: unknown; reply: unknown }
  : Unary<Overloads<C[Name]>>;

/** Hands a unary call to the group and returns once it is certain to be ordered, without waiting for it to run. */
export async function submit<C extends AnyClient, Name extends keyof C & string>(
  client: C,
  method: Name,
  request: Method<C, Name>["request"],
  options: TicketOptions = {},
): Promise<Ticket> {
  const metadata = metadataFor(client, options.metadata);
  metadata.set(Key.submit, "true");
  // Whoever holds one ticket must not be able to guess the next.
  if (!metadataText(metadata, Key.requestId)) metadata.set(Key.requestId, randomUUID());
  const { trailers } = await invoke(client, method, request, { ...options, metadata });
  const ticket = metadataText(trailers, Key.ticket);
  if (ticket === undefined) throw new UserError(`${method} is not a replicated method: it ran, and gave no ticket`);
  return ticket;
}

/** Waits for the reply of a submitted call. It rejects as the call itself would have, and may be repeated. */
export async function fetchReply<C extends AnyClient, Name extends keyof C & string>(
  client: C,
  method: Name,
  ticket: Ticket,
  options: TicketOptions = {},
): Promise<Method<C, Name>["reply"]> {
  const metadata = metadataFor(client, options.metadata);
  metadata.set(Key.ticket, ticket);
  return (await invoke(client, method, {}, { ...options, metadata })).reply as Method<C, Name>["reply"];
}

/** A client takes only the Metadata of its own copy of grpc-js, and shows that class to a call's interceptor. */
function metadataFor(client: AnyClient, given: AnyMetadata | undefined): Metadata {
  let Class = Metadata;
  if (!(client instanceof Client)) {
    const ignore = (): never => undefined as never;
    const start = (made: Metadata): void => {
      Class = made.constructor as typeof Metadata;
    };
    const interceptors = [() => ({ start, sendMessage: ignore, halfClose: ignore }) as never];
    (client as Client).makeUnaryRequest("/never/Sent", ignore, ignore, {}, { interceptors }, ignore);
  }
  const metadata = new Class({ ...given?.getOptions() });
  if (given) metadata.merge(given as Metadata);
  return metadata;
}

const DEFAULT_TIMEOUT_MS = 30_000;

function invoke(
  client: AnyClient,
  name: string,
  request: unknown,
  { metadata, timeoutMs = DEFAULT_TIMEOUT_MS, ...options }: TicketOptions,
): Promise<{ reply: unknown; trailers: Metadata }> {
  const method = Reflect.get(client, name);
  if (typeof method !== "function" || method.requestStream || method.responseStream) {
    throw new UserError(`the client has no unary method ${name}`);
  }
  return new Promise((resolve, reject) => {
    let reply: unknown;
    const callback = (error: ServiceError | null, value: unknown): void => {
      if (error) reject(error);
      reply = value;
    };
    method
      .call(client, request, metadata, { deadline: Date.now() + timeoutMs, ...options }, callback)
      .on("status", (ending: StatusObject) => resolve({ reply, trailers: ending.metadata }));
  });
}
