import ledger from "../support/ledger.mjs";

/** The ledger's next release: one more migration, and a method that needs it. */
export default {
  proto: ["../support/ledger.proto", "./ledger-2.proto"],
  migrations: [...ledger.migrations, "ALTER TABLE line ADD COLUMN stamped INTEGER NOT NULL DEFAULT 0"],
  services({ db }) {
    const stamp = db.prepare("UPDATE line SET stamped = 1 WHERE text = ?");
    return {
      ...ledger.services({ db }),
      "test.Stamps": { Stamp: ({ request }) => ({ count: stamp.run(request.text).changes }) },
    };
  },
};
