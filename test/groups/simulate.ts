import { parseArgs } from "node:util";
import { STACKS, search, WEAKENED } from "./guarantees.js";

// npm run simulate:groups -- [--seeds 10000] [--first 1] [--stack reliable,total]
const { values } = parseArgs({
  options: {
    seeds: { type: "string", default: "10000" },
    first: { type: "string", default: "1" },
    stack: { type: "string" },
  },
});
const [first, seeds] = [Number(values.first), Number(values.seeds)];
if (!Number.isInteger(first) || !Number.isInteger(seeds) || (values.stack && !(values.stack in STACKS))) {
  console.error(`--first and --seeds are whole numbers, and --stack is one of: ${Object.keys(STACKS).join(" ")}`);
  process.exit(2);
}

for (const stack of values.stack ? [values.stack] : Object.keys(STACKS)) {
  const { failure, marks } = search(stack, STACKS[stack], first, seeds);
  if (failure) process.exitCode = 1;
  const verdict = failure
    ? `seed ${failure.seed} BREAKS ${failure.broken}`
    : `${seeds} seeds keep ${STACKS[stack].join(", ")}`;
  console.log(`${stack}: ${verdict}\n  ${JSON.stringify(marks)}`);
}
for (const [stack, guarantee] of values.stack ? [] : WEAKENED) {
  const { failure } = search(stack, [guarantee], 1, 1000);
  if (!failure) process.exitCode = 1;
  const verdict = failure ? `fails at seed ${failure.seed}, as it should` : "DOES NOT FAIL, so its check is blind";
  console.log(`${stack || "no layers"}: ${guarantee} ${verdict}`);
}
