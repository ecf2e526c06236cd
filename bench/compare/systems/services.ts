import { fileURLToPath } from "node:url";
import { serviceClient } from "../../../test/support/cluster.js";

export const beside = (name) => fileURLToPath(new URL(name, import.meta.url));

export const KV = { module: beside("kv.mjs"), Client: serviceClient(beside("kv.proto"), "etcdserverpb.KV") };
export const SHOP = {
  module: beside("../../../examples/shop/service.mjs"),
  Client: serviceClient(beside("../../../examples/shop/shop.proto"), "shop.Shop"),
};
