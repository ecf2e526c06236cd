export {
  type ClientInterceptor,
  type ClientInterceptorOptions,
  clientInterceptor,
  fetchReply,
  submit,
  type Ticket,
  type TicketOptions,
} from "./client/index.js";
export type { ConfigInput as Config } from "./config/config.js";
export { startReplica } from "./console/embedded.js";
export type { Effect } from "./execution/built-in/effect-definition.js";
export { type CallContext, defineService, type Processor, type ServiceModule } from "./execution/service-module.js";
export type { Replica, ReplicaOptions } from "./replica/replica.js";
export type { PriorityCall, PriorityTransform, Urgency } from "./scheduling/policies/transform.js";
