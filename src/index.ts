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
export type { Effect } from "./effects/definition.js";
export type { PriorityCall, PriorityTransform, Urgency } from "./priorities/policies/transform.js";
export { type CallContext, defineService, type Processor, type ServiceModule } from "./service/load-service.js";
export type { Replica, ReplicaOptions } from "./start-replica.js";
