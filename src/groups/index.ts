export { connectGroups, type Groups, type GroupsOptions } from "./client.js";
export { GroupError } from "./errors.js";
export type { Header, Layer, LayerContext, LayerInstance, Packet } from "./layer.js";
export type { GroupEvent } from "./ports.js";
export type { Member } from "./remote-member.js";
export type { GroupInfo } from "./rpc.js";
