import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

// Messages have the protos' field names, and a map is a list of its entries.
const SERVICES = grpc.loadPackageDefinition(
  protoLoader.loadFileDescriptorSetFromBuffer(
    readFileSync(new URL("services.binpb", import.meta.url)),
    { longs: Number, enums: String, defaults: true }, // amounts stay under 2 ** 53
  ),
).couponry.v1;

// Every backend call is safe to repeat. After one of these codes, another replica may answer.
export const UNANSWERED = ["UNAVAILABLE", "CANCELLED", "DEADLINE_EXCEEDED"];

const OPTIONS = {
  // A name that resolves to several servers is balanced over them all.
  "grpc.service_config": JSON.stringify({ loadBalancingConfig: [{ round_robin: {} }] }),
  "grpc.service_config_disable_resolution": 1,
  "grpc.dns_min_time_between_resolutions_ms": 1000,
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 1000,
  "grpc.keepalive_time_ms": 10_000,
  "grpc.keepalive_timeout_ms": 3000,
  "grpc.enable_http_proxy": 0,
};

/** A failed call, or one failed row of a batch. */
export class CallError extends Error {
  name = "CallError";

  constructor(number, details) {
    super(`${grpc.status[number]}: ${details}`);
    this.code = grpc.status[number];
    this.details = details;
  }
}

/** Takes turns over some addresses of one service. */
export class Replicas {
  #clients;
  #metadata = new grpc.Metadata();
  #turn = 0;

  constructor(service, addresses, { authority, certificate, privateKey, serverName, key }) {
    const pem = (data) => (data ? Buffer.from(data) : null);
    const credentials = authority
      ? grpc.credentials.createSsl(pem(authority), pem(privateKey), pem(certificate))
      : grpc.credentials.createInsecure();
    const options = { ...OPTIONS, ...(serverName && { "grpc.ssl_target_name_override": serverName }) };
    this.#clients = [addresses].flat().map((to) => new SERVICES[service](to, credentials, options));
    if (key) this.#metadata.set("authorization", `Bearer ${key.trim()}`);
  }

  /** Retries until `end`. Each attempt is short, so that a frozen replica leaves time for another. */
  async call(method, request, end, attemptMs) {
    const first = this.#turn++;
    const count = this.#clients.length;
    for (let tried = 1; ; tried++) {
      const client = this.#clients[(first + tried) % count];
      const deadline = Math.min(end, Date.now() + attemptMs);
      const [failure, reply] = await new Promise((resolve) => {
        client[method](request, this.#metadata, { deadline }, (...result) => resolve(result));
      });
      if (!failure) return reply;
      const error = new CallError(failure.code, failure.details);
      // Retries would feed an overload, so each replica is asked only once.
      const anotherMayHaveRoom = error.code === "RESOURCE_EXHAUSTED" && tried < count;
      const pause = tried % count ? 0 : Math.min(5 * 2 ** (tried / count), 250);
      if (!(UNANSWERED.includes(error.code) || anotherMayHaveRoom) || Date.now() + pause >= end) throw error;
      await sleep(pause);
    }
  }

  close() {
    for (const client of this.#clients) client.close();
  }
}
