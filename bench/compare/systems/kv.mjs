export default {
  proto: "./kv.proto",
  migrations: ["CREATE TABLE kv (key BLOB PRIMARY KEY, version INTEGER NOT NULL, value BLOB NOT NULL)"],
  services({ db }) {
    const put = db.prepare(
      "INSERT INTO kv VALUES (?, 1, ?) ON CONFLICT DO UPDATE SET version = version + 1, value = excluded.value",
    );
    const get = db.prepare("SELECT key, version, value FROM kv WHERE key = ?");
    return {
      "etcdserverpb.KV": {
        Put({ request }, callback) {
          put.run(request.key, request.value);
          callback(null, {});
        },
        Range({ request }, callback) {
          callback(null, { kvs: get.all(request.key) });
        },
      },
    };
  },
};
