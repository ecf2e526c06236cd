import type { Server, ServerUnaryCall } from "@grpc/grpc-js";
import type { FeatureHost } from "../../server/feature.js";
import { type GrpcCall, type GrpcCallback, identifyCaller, respond } from "../../server/grpc-call.js";
import { register } from "../../server/method-handler.js";
import { OpenCall, OpenCalls } from "../../server/open-calls.js";
import { asBytes } from "../../wire/rpc.js";
import type { GroupService } from "./service.js";

const METHODS = ["Create", "Destroy", "Exists", "Info", "Join", "Send", "Leave"] as const;

/** The paths of proto/groups.proto. The code behind them is loaded by the first call, so other clusters pay nothing. */
export function groupRoutes(replica: FeatureHost): (server: Server) => void {
  const openCalls = new OpenCalls(replica.router, replica.identify, replica.logger);
  let service: Promise<GroupService> | undefined;
  return (server) => {
    for (const name of METHODS) {
      const handler = (call: GrpcCall, callback?: GrpcCallback): void => {
        const { request } = call as ServerUnaryCall<Buffer, Buffer>;
        const open = new OpenCall(openCalls, (reply) => respond(call, callback, reply, reply.outcome.messages));
        if (!open.hold(request.length)) return;
        identifyCaller(open, call, async (clientId) => {
          service ??= import("./service.js").then(({ GroupService }) => new GroupService(replica));
          await (await service).serve(name, request, { call, open, clientId });
        });
      };
      const kind = name === "Join" ? "serverStream" : "unary";
      register(server, `/eropsar.groups.v1.Groups/${name}`, handler, asBytes, asBytes, kind);
    }
  };
}
