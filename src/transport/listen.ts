import type { Server, ServerCredentials } from "@grpc/grpc-js";
import { UserError } from "../base/errors.js";

export function listen(server: Server, address: string, credentials: ServerCredentials): Promise<void> {
  return new Promise((resolve, reject) => {
    server.bindAsync(address, credentials, (error) => {
      if (error === null) return resolve();
      const cause = error.message.includes("EADDRINUSE") ? "another process is listening there" : error.message;
      reject(new UserError(`cannot listen on ${address}: ${cause}`));
    });
  });
}

/** Gives open calls `graceMs` to end. */
export function shutDown(server: Server, graceMs: number): Promise<void> {
  return new Promise((resolve) => {
    const impatience = setTimeout(() => resolve(server.forceShutdown()), graceMs);
    server.tryShutdown(() => resolve(clearTimeout(impatience)));
  });
}
