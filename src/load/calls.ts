import { Metadata, status } from "@grpc/grpc-js";
import type { z } from "zod";
import { messageOf } from "../base/errors.js";
import type { KeyPath } from "../config/problems.js";
import { findMethod, type Method } from "./methods.js";
import { compilePayload, compileText, type PayloadOptions, type Template } from "./payload.js";
import type { callSchema } from "./scenario.js";

/** A call that is ready to be sent. */
export interface LoadCall {
  readonly clientId: string;
  readonly method: Method;
  readonly messages: readonly Buffer[];
  readonly metadata: Metadata;
  /** The status codes that count as ok. */
  readonly expected: readonly status[];
}

type Headers = readonly Template<readonly [key: string, value: string | Buffer]>[];

/** What a call takes from the client and the scenario around it. */
export interface CallContext extends PayloadOptions {
  readonly methods: readonly Method[];
  readonly clientId: string;
  readonly headers: Headers;
}

export function compileCall(
  call: z.output<typeof callSchema>,
  path: KeyPath,
  context: CallContext,
): Template<LoadCall> {
  let method: Method;
  try {
    method = findMethod(context.methods, call.method);
  } catch (error) {
    throw context.blame({ path: [...path, "method"], message: messageOf(error) });
  }
  const compile = (data: unknown, ...keys: number[]): Template<Buffer> =>
    compilePayload(method.requestType, data, [...path, "data", ...keys], context);
  const payloads =
    method.requestStream && Array.isArray(call.data)
      ? call.data.map((data, index) => compile(data, index))
      : [compile(call.data)];
  const headers = [...context.headers, ...compileHeaders(call.metadata, path, context)];
  const expected = call.expect.map((name) => status[name as keyof typeof status]);
  const { clientId } = context;
  return (turn) => {
    const metadata = new Metadata();
    for (const header of headers) metadata.set(...header(turn));
    return { clientId, method, expected, metadata, messages: payloads.map((payload) => payload(turn)) };
  };
}

export function compileHeaders(values: Record<string, string>, path: KeyPath, options: PayloadOptions): Headers {
  return Object.entries(values).map(([key, template]) =>
    compileText(template, [...path, "metadata", key], options, (text) => {
      if (/-bin$/i.test(key)) return [key, Buffer.from(text, "base64")] as const;
      // The value may be a token, so the message does not repeat it.
      if (!/^[ -~]*$/.test(text)) throw new Error("use printable ASCII, or base64 under a key that ends in -bin");
      return [key, text] as const;
    }),
  );
}
