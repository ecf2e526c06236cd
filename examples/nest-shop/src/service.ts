import { fileURLToPath } from "node:url";
import { Module } from "@nestjs/common";
import { NestFactory } from "@nestjs/core";
import { ServerGrpc } from "@nestjs/microservices";
import type { ServiceModule } from "eropsar";
import { db, fromNest } from "eropsar/nest";
import { BoxOffice } from "./box-office.js";
import { DATABASE, Sales } from "./sales.js";

@Module({ controllers: [BoxOffice], providers: [Sales, { provide: DATABASE, useValue: db }] })
class ShopModule {}

const proto = fileURLToPath(new URL("../shop.proto", import.meta.url));
const server = new ServerGrpc({ package: "tickets", protoPath: proto, loader: { defaults: true } });
const app = await NestFactory.createMicroservice(ShopModule, { strategy: server, logger: ["error", "warn"] });

export default { ...(await fromNest(app, server)), proto, migrations: "../migrations" } satisfies ServiceModule;
