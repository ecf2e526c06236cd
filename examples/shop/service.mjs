import { backOffice } from "./back-office.mjs";
import { catalogue } from "./catalogue.mjs";
import { unary } from "./checks.mjs";
import { migrations } from "./migrations.mjs";
import { charge } from "./payments.mjs";
import { sales } from "./sales.mjs";
import { watches, workflows } from "./workflows.mjs";

export default {
  proto: "./shop.proto",
  migrations,
  effects: { charge },
  workflows,
  watches,
  schedules: [{ method: "shop.Shop/CloseDay", cron: "0 3 * * *", timeZone: "Europe/Lisbon", priority: 9 }],
  services({ db }) {
    const methods = Object.entries({ ...catalogue(db), ...sales(db), ...backOffice(db) });
    return { "shop.Shop": Object.fromEntries(methods.map(([name, answer]) => [name, unary(answer)])) };
  },
};
