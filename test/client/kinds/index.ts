import { resolve } from "node:path";
import { loadPackageDefinition } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { PROTO_OPTIONS } from "../../server/fixture.js";

const definition = loadSync("kinds.proto", { ...PROTO_OPTIONS, includeDirs: ["test/client/kinds"] });
export const { Kinds } = loadPackageDefinition(definition).kinds;
export const KINDS_SERVICE = resolve("test/client/kinds/service.mjs");
