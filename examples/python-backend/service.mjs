export default {
  proto: "./bank.proto",
  // Each replica starts its own backend. PYTHON names an interpreter that has grpcio and protobuf.
  sidecar: { command: [process.env.PYTHON ?? "/usr/bin/python3", "backend.py"] },
};
