import type { Server, ServerUnaryCall } from "@grpc/grpc-js";
import type { Core } from "../replica/supervisor.js";
import { type GrpcCall, type GrpcCallback, identifyCaller, respond } from "../server/grpc-call.js";
import { asBytes, register } from "../server/method-handler.js";
import { type Entrance, Visit } from "../server/open-calls.js";
import type { GroupService } from "./server/service.js";

const METHODS = ["Create", "Destroy", "Exists", "Info", "Join", "Send", "Leave"] as const;

/** The paths of proto/groups.proto. The code behind them is loaded by the first call, so other clusters pay nothing. */
export class GroupRoutes {
  #service: Promise<GroupService> | undefined;

  constructor(
    private readonly core: Core,
    private readonly entrance: Entrance,
  ) {}

  addTo(server: Server): void {
    for (const name of METHODS) {
      const handler = (call: GrpcCall, callback?: GrpcCallback): void => {
        const { request } = call as ServerUnaryCall<Buffer, Buffer>;
        const visit = new Visit(this.entrance, (reply) => respond(call, callback, reply, reply.outcome.messages));
        if (!visit.hold(request.length)) return;
        identifyCaller(visit, call, async (clientId) => {
          this.#service ??= import("./server/service.js").then(({ GroupService }) => new GroupService(this.core));
          await (await this.#service).serve(name, request, { call, visit, clientId });
        });
      };
      const kind = name === "Join" ? "serverStream" : "unary";
      register(server, `/eropsar.groups.v1.Groups/${name}`, handler, asBytes, asBytes, kind);
    }
  }
}
