import ledger from "../../test/support/ledger.mjs";

/** The ledger, where each line also rewrites a random row of the large table. */
export default {
  proto: "../../test/support/ledger.proto",
  migrations: [...ledger.migrations, "CREATE TABLE IF NOT EXISTS item (id INTEGER PRIMARY KEY, data BLOB NOT NULL)"],
  services({ db }) {
    const handlers = ledger.services({ db })["test.Ledger"];
    const rewrite = db.prepare(
      "UPDATE item SET data = randomblob(length(data)) WHERE id = 1 + CAST(? * (SELECT max(id) FROM item) AS INTEGER)",
    );
    const Append = (call, callback) => {
      rewrite.run(call.context.random());
      handlers.Append(call, callback);
    };
    return { "test.Ledger": { ...handlers, Append } };
  },
};
