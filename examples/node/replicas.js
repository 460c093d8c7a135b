import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import grpc from "@grpc/grpc-js";

// Every backend call is safe to repeat. After one of these codes, another replica may answer.
const RETRIED = new Set([
  grpc.status.UNAVAILABLE,
  grpc.status.CANCELLED,
  grpc.status.DEADLINE_EXCEEDED,
  grpc.status.RESOURCE_EXHAUSTED,
]);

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

/** Takes turns over some addresses. Make one at start-up and share it. */
export class Replicas {
  #clients;
  #metadata = new grpc.Metadata();
  #turn = 0;

  /** `authority`, `certificate` and `privateKey` are PEM files. No authority means plain text. */
  constructor(Service, addresses, { authority, certificate, privateKey, serverName, key } = {}) {
    const read = (file) => (file ? readFileSync(file) : null);
    const credentials = authority
      ? grpc.credentials.createSsl(read(authority), read(privateKey), read(certificate))
      : grpc.credentials.createInsecure();
    const options = { ...OPTIONS, ...(serverName && { "grpc.ssl_target_name_override": serverName }) };
    this.#clients = addresses.map((address) => new Service(address, credentials, options));
    if (key) this.#metadata.set("authorization", `Bearer ${key}`);
  }

  /** Retries until the timeout. An attempt gets half, so a frozen replica leaves time for another. */
  async call(method, request, timeoutMs) {
    const end = Date.now() + timeoutMs;
    const first = this.#turn++;
    const count = this.#clients.length;
    for (let attempt = 0; ; attempt++) {
      const client = this.#clients[(first + attempt) % count];
      const deadline = Math.min(end, Date.now() + timeoutMs / 2);
      try {
        return await new Promise((resolve, reject) => {
          client[method](request, this.#metadata, { deadline }, (error, response) =>
            error ? reject(error) : resolve(response),
          );
        });
      } catch (error) {
        const triedAll = (attempt + 1) % count === 0;
        const pause = triedAll ? Math.min(10 * 2 ** Math.floor(attempt / count), 250) : 0;
        if (!RETRIED.has(error.code) || Date.now() + pause >= end) throw error;
        await sleep(pause);
      }
    }
  }
}
