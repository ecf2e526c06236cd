import { setTimeout as sleep } from "node:timers/promises";
import { Metadata } from "@grpc/grpc-js";

/** The metadata whose keys start with x-, under a prefix. */
function echoed(call, prefix) {
  const metadata = new Metadata();
  for (const [key, values] of Object.entries(call.metadata.toJSON())) {
    if (key.startsWith("x-")) for (const value of values) metadata.add(`${prefix}-${key}`, value);
  }
  for (const value of ["first", "second"]) metadata.add(`${prefix}-repeated`, value);
  return metadata;
}

function failureOf(call) {
  const { failWith, text, data } = call.request;
  const metadata = echoed(call, "trailer");
  if (data.length > 0) metadata.set("grpc-status-details-bin", data);
  return failWith === 0 ? null : { code: failWith, details: text, metadata };
}

async function echo(call, callback) {
  if (call.metadata.get("x-headers").length > 0) call.sendMetadata(echoed(call, "header"));
  if (call.request.waitMs > 0) await sleep(call.request.waitMs);
  if (call.request.failWith !== 0) callback(failureOf(call));
  else callback(null, call.request, echoed(call, "trailer"));
}

export default {
  proto: "./kinds.proto",
  migrations: ["CREATE TABLE counter (name TEXT PRIMARY KEY, count INTEGER NOT NULL)"],
  local: ["kinds.Kinds/Chat"],
  services: ({ db }) => {
    const add = db.prepare(
      "INSERT INTO counter VALUES (?, 1) ON CONFLICT DO UPDATE SET count = count + 1 RETURNING count",
    );
    const total = db.prepare("SELECT count FROM counter WHERE name = ?");
    return {
      "kinds.Kinds": {
        Nothing: (_call, callback) => callback(null, {}),
        Echo: echo,
        Peek: echo,
        Gather(call, callback) {
          const texts = [];
          call.on("data", ({ text }) => texts.push(text));
          call.on("end", () => callback(null, { text: texts.join(), count: texts.length }, echoed(call, "trailer")));
        },
        Spread(call) {
          for (let count = 0; count < call.request.count; count++) call.write({ count });
          if (call.request.failWith !== 0) call.emit("error", failureOf(call));
          else call.end(echoed(call, "trailer"));
        },
        Chat(call) {
          call.on("data", (item) => call.write(item)).on("end", () => call.end());
        },
        Inflate: ({ request }, callback) => callback(null, { data: Buffer.alloc(request.count) }),
        async Add({ request }, callback) {
          const counter = add.get(request.text);
          if (request.waitMs > 0) await sleep(request.waitMs);
          callback(null, counter);
        },
        Total: ({ request }, callback) => callback(null, total.get(request.text) ?? {}),
      },
    };
  },
};
