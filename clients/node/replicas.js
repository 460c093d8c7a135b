import { readFileSync } from "node:fs";
import { isIP } from "node:net";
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

const LOOKUP_MS = 2000; // long enough for a channel to try every server that its name gave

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
  #open;
  #channels;
  #metadata = new grpc.Metadata();
  #turn = 0;
  #closed = false;

  constructor(service, addresses, { authority, certificate, privateKey, serverName, key }) {
    const pem = (data) => (data ? Buffer.from(data) : null);
    const credentials = authority
      ? grpc.credentials.createSsl(pem(authority), pem(privateKey), pem(certificate))
      : grpc.credentials.createInsecure();
    const options = { ...OPTIONS, ...(serverName && { "grpc.ssl_target_name_override": serverName }) };
    this.#open = (address) => {
      return { address, stub: new SERVICES[service](address, credentials, options), openedAt: Date.now() };
    };
    this.#channels = addresses.map(this.#open);
    if (key) this.#metadata.set("authorization", `Bearer ${key.trim()}`);
  }

  /** Retries until `end`. Each attempt is short, so that a frozen replica leaves time for another. */
  async call(method, request, end, attemptMs) {
    const first = this.#turn++;
    const count = this.#channels.length;
    for (let tried = 1; ; tried++) {
      if (this.#closed) throw new TypeError("the client is closed");
      const place = (first + tried) % count;
      const deadline = Math.min(end, Date.now() + attemptMs);
      const [failure, reply] = await new Promise((resolve) => {
        this.#channels[place].stub[method](request, this.#metadata, { deadline }, (...result) => resolve(result));
      });
      if (!failure) return reply;
      const swapped = ` Are engines and controllers swapped? Asked ${this.#channels[place].address}.`;
      const hint = failure.code === grpc.status.UNIMPLEMENTED ? swapped : "";
      const error = new CallError(failure.code, failure.details + hint);
      if (UNANSWERED.includes(error.code)) this.#renew(place);
      // Retries would feed an overload, so each replica is asked only once.
      const anotherMayHaveRoom = error.code === "RESOURCE_EXHAUSTED" && tried < count;
      const pause = tried % count ? 0 : Math.min(5 * 2 ** (tried / count), 250);
      if (!(UNANSWERED.includes(error.code) || anotherMayHaveRoom) || Date.now() + pause >= end) throw error;
      await sleep(pause);
    }
  }

  /** gRPC looks a name up again only when a connection breaks, and one that refuses calls stays. */
  #renew(place) {
    const { address, stub, openedAt } = this.#channels[place];
    const host = address.replace(/^\[|\]?:\d+$/g, "");
    if (this.#closed || isIP(host) || Date.now() - openedAt < LOOKUP_MS) return;
    this.#channels[place] = this.#open(address);
    stub.close(); // its calls in progress still finish
  }

  close() {
    this.#closed = true;
    for (const { stub } of this.#channels) stub.close();
  }
}
