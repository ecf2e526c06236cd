import { runSimulator } from "./bundle.js";

process.exitCode = (await runSimulator(process.argv.slice(2))).status ?? 1;
