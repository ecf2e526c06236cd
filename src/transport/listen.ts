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
