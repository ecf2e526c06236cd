import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";

// Preloaded into a replica: once the file that FAIL_SYNC_WHEN names exists, its disk reports EIO for every sync.
const { fdatasync } = fs;
fs.fdatasync = (descriptor, done) => {
  if (!fs.existsSync(process.env.FAIL_SYNC_WHEN)) return fdatasync(descriptor, done);
  setImmediate(done, Object.assign(new Error("EIO: i/o error, fdatasync"), { code: "EIO", syscall: "fdatasync" }));
};
syncBuiltinESMExports();
