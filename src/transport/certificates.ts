import { createPrivateKey, generateKeyPairSync, randomBytes, X509Certificate } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { isIP } from "node:net";
import { dirname, join } from "node:path";
import forge from "node-forge";
import { UserError } from "../base/errors.js";

export interface Subject {
  /** Its files are <name>.pem and <name>.key. */
  readonly name: string;
  readonly commonName: string;
  /** Those that it may serve as. With none, it can only be a client. */
  readonly hosts: readonly string[];
}

interface Pair {
  readonly cert: string;
  readonly key: string;
}

export const AUTHORITY_NAME = "ca";
const DAY_MS = 86_400_000;
const AUTHORITY_DAYS = 3650;
const CERTIFICATE_DAYS = 365;
const RENEW_WITHIN_DAYS = 30;
const [DNS_NAME, IP_ADDRESS] = [2, 7];

/** A development authority in a folder. It is made at first use. */
export class Authority {
  readonly isNew: boolean;
  readonly #pair: Pair;

  constructor(readonly folder: string) {
    const existing = this.#read(AUTHORITY_NAME);
    if (existing === undefined && [".pem", ".key"].some((end) => existsSync(join(folder, AUTHORITY_NAME + end)))) {
      throw new UserError(`${folder} does not hold both ca.pem and its ca.key; choose another folder with --out`);
    }
    this.isNew = existing === undefined;
    // With a name of its own, so that a certificate of another one fails as "unknown issuer".
    const commonName = `eropsar development authority ${randomBytes(4).toString("hex")}`;
    const extensions = [
      { name: "basicConstraints", critical: true, cA: true, pathLenConstraint: 0 },
      { name: "keyUsage", critical: true, keyCertSign: true, cRLSign: true },
    ];
    this.#pair = existing ?? this.#write(AUTHORITY_NAME, makePair(commonName, AUTHORITY_DAYS, extensions));
  }

  /** False when the folder already has a good certificate for it. */
  issue({ name, commonName, hosts }: Subject): boolean {
    const existing = this.#read(name);
    if (existing !== undefined && this.#stillFits(new X509Certificate(existing.cert), hosts)) return false;
    const altNames = hosts.map((host) =>
      isIP(host) ? { type: IP_ADDRESS, ip: host } : { type: DNS_NAME, value: host },
    );
    const extensions = [
      { name: "basicConstraints", cA: false },
      { name: "keyUsage", critical: true, digitalSignature: true, keyEncipherment: true },
      { name: "extKeyUsage", clientAuth: true, serverAuth: hosts.length > 0 },
      ...(hosts.length > 0 ? [{ name: "subjectAltName", altNames }] : []),
    ];
    this.#write(name, makePair(commonName, CERTIFICATE_DAYS, extensions, this.#pair));
    return true;
  }

  #stillFits(certificate: X509Certificate, hosts: readonly string[]): boolean {
    return (
      certificate.verify(new X509Certificate(this.#pair.cert).publicKey) &&
      Date.parse(certificate.validTo) > Date.now() + RENEW_WITHIN_DAYS * DAY_MS &&
      hosts.every((host) => (isIP(host) ? certificate.checkIP(host) : certificate.checkHost(host)))
    );
  }

  #read(name: string): Pair | undefined {
    const path = join(this.folder, name);
    try {
      const pair = { cert: readFileSync(`${path}.pem`, "utf8"), key: readFileSync(`${path}.key`, "utf8") };
      return new X509Certificate(pair.cert).checkPrivateKey(createPrivateKey(pair.key)) ? pair : undefined;
    } catch {
      return undefined;
    }
  }

  #write(name: string, pair: Pair): Pair {
    const path = join(this.folder, name);
    mkdirSync(dirname(path), { recursive: true });
    // A mode applies only to a new file.
    rmSync(`${path}.key`, { force: true });
    writeFileSync(`${path}.key`, pair.key, { mode: 0o600, flag: "wx" });
    writeFileSync(`${path}.pem`, pair.cert);
    return pair;
  }
}

function makePair(commonName: string, days: number, extensions: object[], issuer?: Pair): Pair {
  const { publicKey, privateKey: key } = generateKeyPairSync("rsa", {
    modulusLength: 2048,
    publicKeyEncoding: { type: "spki", format: "pem" },
    privateKeyEncoding: { type: "pkcs8", format: "pem" },
  });
  const { pki, asn1, md } = forge;
  const certificate = pki.createCertificate();
  certificate.publicKey = pki.publicKeyFromPem(publicKey);
  certificate.serialNumber = `01${randomBytes(16).toString("hex")}`;
  // Another machine's clock may be behind.
  certificate.validity.notBefore = new Date(Date.now() - DAY_MS);
  certificate.validity.notAfter = new Date(Date.now() + days * DAY_MS);
  // The default type of string has no underscore.
  certificate.setSubject([{ name: "commonName", value: commonName, valueTagClass: asn1.Type.UTF8 as number }]);
  const signer = issuer === undefined ? certificate : pki.certificateFromPem(issuer.cert);
  certificate.setIssuer(signer.subject.attributes);
  certificate.setExtensions([
    ...extensions,
    { name: "subjectKeyIdentifier" },
    { name: "authorityKeyIdentifier", keyIdentifier: signer.generateSubjectKeyIdentifier().getBytes() },
  ]);
  certificate.sign(pki.privateKeyFromPem(issuer?.key ?? key), md.sha256.create());
  return { cert: pki.certificateToPem(certificate), key };
}
