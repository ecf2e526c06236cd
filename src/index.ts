export {
  type ClientInterceptor,
  type ClientInterceptorOptions,
  clientInterceptor,
  fetchReply,
  interceptChannel,
  submit,
  type Ticket,
  type TicketOptions,
} from "./client/index.js";
export type { ConfigInput as Config } from "./config/config.js";
export type { CallContext } from "./service/handlers/context.js";
export {
  defineService,
  type Effect,
  type Flow,
  type PriorityCall,
  type PriorityTransform,
  type Processor,
  type ServiceModule,
  type TypedHandlers,
  type Urgency,
} from "./service/module.js";
export { type Replica, type ReplicaOptions, startReplica } from "./start-replica.js";
