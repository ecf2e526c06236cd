import { randomUUID } from "node:crypto";
import { status } from "@grpc/grpc-js";
import { Inject, Injectable } from "@nestjs/common";
import { RpcException } from "@nestjs/microservices";
import type { Database } from "better-sqlite3";

export const DATABASE = Symbol("database");

export interface Show {
  name: string;
  priceCents: number;
  seats: number;
}

export interface Purchase {
  show: string;
  seats: number;
}

export interface Ticket extends Purchase {
  code: string;
  totalCents: number;
}

@Injectable()
export class Sales {
  constructor(@Inject(DATABASE) private readonly db: Database) {}

  isManager(clientId: string): boolean {
    return this.db.prepare("SELECT 1 FROM manager WHERE client_id = ?").get(clientId) !== undefined;
  }

  addShow(show: Show): Show {
    const added = this.db
      .prepare("INSERT OR IGNORE INTO show VALUES (?, ?, ?)")
      .run(show.name, show.priceCents, show.seats);
    if (added.changes === 0)
      throw new RpcException({ code: status.ALREADY_EXISTS, message: `${show.name} is on sale` });
    return show;
  }

  buy(buyer: string, { show, seats }: Purchase): Ticket {
    if (seats < 1) throw new RpcException({ code: status.INVALID_ARGUMENT, message: "buy one seat or more" });
    const left = this.db
      .prepare<[number, string], Omit<Show, "name">>(
        "UPDATE show SET seats = seats - ? WHERE name = ? RETURNING seats, price_cents AS priceCents",
      )
      .get(seats, show);
    if (left === undefined) throw new RpcException({ code: status.NOT_FOUND, message: `there is no show ${show}` });
    // A call that fails leaves no writes, so the seats come back.
    if (left.seats < 0) throw new RpcException({ code: status.FAILED_PRECONDITION, message: "too few seats are left" });
    const ticket = { code: randomUUID(), show, seats, totalCents: seats * left.priceCents };
    this.db.prepare("INSERT INTO ticket VALUES (:code, :buyer, :show, :seats, :totalCents)").run({ ...ticket, buyer });
    return ticket;
  }

  ticketsOf(buyer: string): Ticket[] {
    const sql = "SELECT code, show, seats, total_cents AS totalCents FROM ticket WHERE buyer = ? ORDER BY rowid";
    return this.db.prepare<[string], Ticket>(sql).all(buyer);
  }
}
