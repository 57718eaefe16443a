// An edge node from Eclipse Tahu's client. Each line of input is a method's name and its arguments, in JSON.
const [library, port] = process.argv.slice(2);
const client = require(library).newClient({
  serverUrl: `tcp://127.0.0.1:${port}`, username: "", password: "", groupId: "north", edgeNode: "gateway",
  clientId: "edge", version: "spBv1.0",
});
client.on("birth", () => console.log("connected"));
client.on("ncmd", (payload) => console.log(`${payload.metrics[0].name}=${payload.metrics[0].value}`));
require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
  const [method, ...values] = JSON.parse(line);
  client[method](...values);
});
