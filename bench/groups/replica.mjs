// One replica that counts what it sends to its peers, and tells the parent process that and its memory on request.
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { loadConfig } from "../../dist/config/config.js";
import { RunningReplica } from "../../dist/replica/running-replica.js";
import { listen } from "../../dist/transport/listen.js";

const [configFile, id] = process.argv.slice(2);
process.on("disconnect", () => process.exit());
const replica = await RunningReplica.start({ config: loadConfig(configFile, {}), id });
const { network, self } = replica;

let messages = 0;
const send = network.send.bind(network);
network.send = (to, message) => {
  if (message.type !== "heartbeat") messages++;
  send(to, message);
};

const server = new Server({ "grpc.enable_channelz": 0 });
replica.addTo(server);
await listen(server, self.address, ServerCredentials.createInsecure());

process.on("message", ({ collect }) => {
  // Buffers are freed by the collection after the one that finds them dead.
  if (collect) for (let pass = 0; pass < 2; pass++) globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  process.send({ messages, bytes: heapUsed + arrayBuffers, ready: replica.router.view().ready });
});
process.send({});
