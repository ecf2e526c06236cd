import { type Metadata, status } from "@grpc/grpc-js";
import { type CanActivate, Controller, type ExecutionContext, Injectable, UseGuards } from "@nestjs/common";
import { GrpcMethod, RpcException } from "@nestjs/microservices";
import type { CallContext } from "eropsar";
import { from, type Observable } from "rxjs";
// biome-ignore lint/style/useImportType: Nest injects by the class, which must be there at run time
import { type Purchase, Sales, type Show, type Ticket } from "./sales.js";

/** The third argument of a gRPC method. */
interface Call {
  readonly context: CallContext;
}

@Injectable()
export class ManagerGuard implements CanActivate {
  constructor(private readonly sales: Sales) {}

  canActivate(execution: ExecutionContext): boolean {
    if (this.sales.isManager(execution.getArgByIndex<Call>(2).context.clientId)) return true;
    throw new RpcException({ code: status.PERMISSION_DENIED, message: "only a manager may do that" });
  }
}

@Controller()
export class BoxOffice {
  constructor(private readonly sales: Sales) {}

  @GrpcMethod()
  @UseGuards(ManagerGuard)
  addShow(show: Show): Show {
    return this.sales.addShow(show);
  }

  @GrpcMethod()
  buy(purchase: Purchase, _metadata: Metadata, { context }: Call): Ticket {
    return this.sales.buy(context.clientId, purchase);
  }

  @GrpcMethod()
  listTickets(_request: object, _metadata: Metadata, { context }: Call): Observable<Ticket> {
    return from(this.sales.ticketsOf(context.clientId));
  }
}
