import { execFileSync } from "node:child_process";
import { replicaCommonName } from "../../src/transport/tls.js";

/** Writes ca.pem, and ID.pem and ID.key for each replica, as an operator with an authority of their own would. */
export function makeCertificates(folder, hosts, ids) {
  const make = (name, commonName, rest) => {
    const key = `-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${name}.key`;
    const args = `req -x509 ${key} -days 1 -subj /CN=${commonName} -out ${name}.pem ${rest}`.trim().split(" ");
    execFileSync("openssl", args, { cwd: folder, stdio: "pipe" });
  };
  make("ca", "authority", "");
  for (const id of ids) {
    const extensions = `-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:${hosts.get(id)}`;
    make(id, replicaCommonName(id), `-CA ca.pem -CAkey ca.key ${extensions}`);
  }
}
