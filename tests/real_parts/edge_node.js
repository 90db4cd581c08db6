// A Sparkplug edge node on Eclipse Tahu's client. Usage: node edge_node.js URL
// It prints each birth, and sends each number that it is given as the turbine's power.
const client = require("sparkplug-client").newClient({
  serverUrl: process.argv[2], groupId: "farm", edgeNode: "edge", clientId: "edge", version: "spBv1.0",
  username: "guest", password: "guest",
});
let power = 1500;
const payload = (...metrics) => ({ timestamp: Date.now(), metrics });

function birth() {
  client.publishNodeBirth(payload({ name: "Node Control/Rebirth", type: "Boolean", value: false }));
  client.publishDeviceBirth("T01", payload({ name: "P", alias: 7, type: "Double", value: power }));
  console.log("born");
}

client.on("birth", birth);
client.on("ncmd", ({ metrics }) => {
  if (metrics.some(({ name, value }) => name === "Node Control/Rebirth" && value)) birth();
});
require("readline").createInterface({ input: process.stdin }).on("line", (line) => {
  power = Number(line);
  client.publishDeviceData("T01", payload({ alias: 7, type: "Double", value: power }));
});
