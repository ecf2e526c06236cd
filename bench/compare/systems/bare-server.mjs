// Serves a service module on grpc-js alone, with its state in memory: no replica, no log, no sync.
import { dirname, resolve } from "node:path";
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import Database from "better-sqlite3";

const [file, address] = process.argv.slice(2);
const { proto, migrations, services } = (await import(file)).default;
const definition = loadSync(resolve(dirname(file), proto), { longs: String, enums: String, defaults: true });
const db = new Database(":memory:");
for (const migration of migrations) db.exec(migration);
const server = new Server({ "grpc.enable_channelz": 0 });
for (const [name, handlers] of Object.entries(services({ db }))) server.addService(definition[name], handlers);
server.bindAsync(address, ServerCredentials.createInsecure(), (error) => {
  if (error) throw error;
  console.log("listening");
});
