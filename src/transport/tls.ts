import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { checkServerIdentity, createSecureContext, type PeerCertificate, type TLSSocket } from "node:tls";
import { type ChannelCredentials, credentials, ServerCredentials } from "@grpc/grpc-js";
import { messageOf, UserError } from "../base/errors.js";

export interface Tls {
  readonly ca: Buffer;
  readonly cert: Buffer;
  readonly key: Buffer;
}

/** One authority may sign clients' certificates too, so these names are what sets a replica or an operator apart. */
export const ADMIN_COMMON_NAME = "eropsar-admin";
export const replicaCommonName = (id: string): string => `eropsar-replica-${id}`;

export function readTls(files: Readonly<Record<keyof Tls, string>>): Tls {
  const read = (key: keyof Tls): Buffer => {
    try {
      return readFileSync(files[key]);
    } catch (error) {
      throw new UserError(`tls.${key} cannot be read: ${messageOf(error)}`);
    }
  };
  const tls = { ca: read("ca"), cert: read("cert"), key: read("key") };
  try {
    createSecureContext(tls);
  } catch (error) {
    throw new UserError(`${files.cert} and ${files.key} are not a PEM certificate and its key: ${messageOf(error)}`);
  }
  return tls;
}

/** Refuses a certificate that every peer would refuse, which they could only report as a failed handshake. */
export function checkReplicaCertificate({ cert }: Tls, id: string): void {
  const { subject = "", validTo } = new X509Certificate(cert);
  if (!subject.split("\n").includes(`CN=${replicaCommonName(id)}`)) {
    throw new UserError(`tls.cert must have the common name ${replicaCommonName(id)}; eropsar certs makes such a one`);
  }
  if (Date.parse(validTo) < Date.now()) throw new UserError(`tls.cert expired on ${validTo}`);
}

export function serverCredentials(tls: Tls | undefined, requireCertificate: boolean): ServerCredentials {
  if (tls === undefined) return ServerCredentials.createInsecure();
  return ServerCredentials.createSsl(tls.ca, [{ cert_chain: tls.cert, private_key: tls.key }], requireCertificate);
}

/** Credentials that accept only a certificate made for replica `id` at `host`. */
export function credentialsFor(tls: Tls | undefined, id: string, host: string): ChannelCredentials {
  if (tls === undefined) return credentials.createInsecure();
  const verify = (_serverName: string, certificate: PeerCertificate): Error | undefined =>
    certificate.subject?.CN === replicaCommonName(id)
      ? checkServerIdentity(host, certificate)
      : new Error(`the certificate's common name is not ${replicaCommonName(id)}`);
  return credentials.createSsl(tls.ca, tls.key, tls.cert, { checkServerIdentity: verify });
}

interface ServerCall {
  getAuthContext?(): { sslPeerCertificate?: PeerCertificate };
}

/** Before 1.14, grpc-js has no public way to the certificate. The stream lies below the server's interceptors. */
interface CallLayer {
  readonly nextCall?: CallLayer;
  readonly stream?: { readonly session?: { readonly socket?: TLSSocket } };
}

/** The caller's certificate, if TLS has verified one. */
export function certificateOf(call: ServerCall): PeerCertificate | undefined {
  if (call.getAuthContext) return call.getAuthContext().sslPeerCertificate;
  let layer = (call as { call?: CallLayer }).call;
  while (layer?.nextCall) layer = layer.nextCall;
  const socket = layer?.stream?.session?.socket;
  return socket?.authorized ? socket.getPeerCertificate() : undefined;
}

export function commonNameOf(call: ServerCall): unknown {
  return certificateOf(call)?.subject?.CN;
}
