import { execFileSync } from "node:child_process";
import * as grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { service as healthService } from "grpc-health-check";
import { pino } from "pino";
import { expect, onTestFinished, test } from "vitest";
import { loadService } from "../../src/replica/featured-service.js";
import { createIdentify } from "../../src/server/identity.js";
import { addStandardServices } from "../../src/server/standard-services.js";
import { freeAddress } from "../support/ports.js";
import { until } from "../support/wait.js";
import { connect, FakeRouter, invoke, listen } from "./fixture.js";

const REFLECTION_PROTO = "node_modules/@grpc/reflection/build/proto/grpc/reflection/v1/reflection.proto";
const { ServerReflection } = grpc.loadPackageDefinition(loadSync(REFLECTION_PROTO)).grpc.reflection.v1;
const TOKEN = { authorization: "Bearer secret" };

async function start() {
  const { methods, protos } = await loadService("test/client/kinds/service.mjs");
  const [server, router, address] = [new grpc.Server(), new FakeRouter(), await freeAddress()];
  const identify = createIdentify({ from: "token", tokens: { secret: "tool" } });
  const logger = pino({ enabled: false });
  const services = addStandardServices(server, { router, methods, protos, identify, logger });
  onTestFinished(services.close);
  await listen(server, address);
  return { router, address, services };
}

test("health is open to all, and serving only while the replica is ready", async () => {
  const { router, address, services } = await start();
  const health = connect(address, {}, undefined, grpc.makeClientConstructor(healthService, "Health"));
  const check = async (service) => (await invoke(health, "Check", { service })).messages[0]?.status;
  await until("it serves", async () => (await check("")) === "SERVING");
  expect([await check("kinds.Kinds"), await check("other")]).toEqual(["SERVING", undefined]);
  router.group.ready = false;
  await until("it does not", async () => (await check("kinds.Kinds")) === "NOT_SERVING");
  router.group.ready = true;
  await until("it serves again", async () => (await check("")) === "SERVING");
  services.close();
  expect(await check("")).toBe("NOT_SERVING");
});

// The C library behind Python checks descriptors as strictly as grpcurl does.
const BUILD_POOL = `
import base64, sys
from google.protobuf import descriptor_pb2, descriptor_pool
files = {f.name: f for f in (descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(a)) for a in sys.argv[1:])}
pool = descriptor_pool.DescriptorPool()
def add(name):
    for dependency in files[name].dependency: add(dependency)
    pool.Add(files[name])
add("kinds.proto")
item = pool.FindServiceByName("kinds.Kinds").methods_by_name["Echo"].input_type
print(*(f"{f.name}:{f.message_type.full_name}" for f in item.fields if f.message_type))
`;

test("reflection describes the service, imports included, to callers who are identified", async () => {
  const { address } = await start();
  const client = connect(address, {}, undefined, ServerReflection);
  const requests = [{ listServices: "*" }, { fileContainingSymbol: "kinds.Kinds" }];
  expect((await invoke(client, "ServerReflectionInfo", requests)).code).toBe(grpc.status.UNAUTHENTICATED);
  const [listed, described] = (await invoke(client, "ServerReflectionInfo", requests, TOKEN)).messages;
  expect(listed.listServicesResponse.service).toEqual([{ name: "kinds.Kinds" }]);
  const files = described.fileDescriptorResponse.fileDescriptorProto.map((file) => file.toString("base64"));
  expect(
    execFileSync("/usr/bin/python3", ["-c", BUILD_POOL, ...files], { encoding: "utf8" })
      .trim()
      .split(" "),
  ).toEqual([
    "price:common.Money",
    "made_at:google.protobuf.Timestamp",
    "extra:google.protobuf.Any",
    "prices_by_shop:kinds.Item.PricesByShopEntry",
  ]);
});
