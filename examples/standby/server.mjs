// Answers with its name and the host's monotonic time. Prints the port that it got.
import { createServer } from "node:http";

const name = process.argv[2];
const server = createServer((_request, response) => {
  response.end(JSON.stringify({ name, servedAtMs: Number(process.hrtime.bigint()) / 1e6 }));
});
server.listen(0, "127.0.0.1", () => console.log(server.address().port));
