import type { Feature } from "../server/feature.js";
import { isFunction, isObject, isTextList } from "../service/module-check.js";
import { GROUP_TABLE, GROUPS, groupTable } from "./table.js";

function isLayer(value: unknown): boolean {
  return isObject(value) && isFunction(value.create) && [value.needs ?? [], value.offers ?? []].every(isTextList);
}

const areLayers = (value: unknown): boolean => isObject(value) && Object.values(value).every(isLayer);

/** Group communication: the log holds each group's members, and replicas carry their messages. */
export const groups: Feature = {
  tables: GROUP_TABLE,
  systemMethods: { [GROUPS]: groupTable },
  moduleKeys: {
    groupLayers: [areLayers, "an object of layers such as { name: { needs: [], offers: [], create() {} } }"],
  },
  start: async (replica) => ({ addTo: (await import("./server/routes.js")).groupRoutes(replica) }),
};
