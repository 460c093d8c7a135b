// Couponry's client for backends. client.d.ts describes the interface.
import { CallError, Replicas, UNANSWERED } from "./replicas.js";
import { baseline, cityFrom, discountMicros, offerFrom, outcomeFrom } from "./replies.js";
import {
  addresses,
  allocateRequest,
  fieldsOf,
  milliseconds,
  Packing,
  purchaseMessage,
  refundMessage,
  sizeOf,
  text,
} from "./requests.js";

export { CallError, discountMicros };

const BATCH_ROWS = 256;
const BATCH_BYTES = 2 ** 21;
const REPORT_ROWS = 1024;
// A city is described again this often, and sooner after a sign of a deploy.
const DESCRIBE_MS = 60_000;
const SOONEST_MS = 1000;
const OUR_FAULTS = [...UNANSWERED, "RESOURCE_EXHAUSTED", "INTERNAL", "UNKNOWN"];
const OPTIONS = ["engines", "controllers", "timeoutMs", "reportTimeoutMs", "fallback"];
const CREDENTIALS = ["key", "authority", "certificate", "privateKey", "serverName"];

export class Client {
  #engines;
  #controllers;
  #timeoutMs;
  #reportTimeoutMs;
  #fallback;
  #cities = new Map();

  constructor(options = {}) {
    const given = fieldsOf(options, [...OPTIONS, ...CREDENTIALS]);
    const engines = addresses(given.engines ?? "127.0.0.1:50051", "engines");
    const controllers = addresses(given.controllers ?? "127.0.0.1:50052", "controllers");
    this.#timeoutMs = milliseconds(given.timeoutMs ?? 2000, "timeoutMs");
    this.#reportTimeoutMs = milliseconds(given.reportTimeoutMs ?? 15_000, "reportTimeoutMs");
    this.#engines = new Replicas("EngineService", engines, given);
    this.#controllers = new Replicas("ControllerService", controllers, given);
    this.#fallback = given.fallback ?? false;
  }

  async allocate(city, customer) {
    const [answer] = await this.allocateBatch(city, [customer]);
    if (answer instanceof CallError) throw answer;
    return answer;
  }

  async allocateBatch(name, customers) {
    if (customers.length > BATCH_ROWS && !this.#cities.get(name)?.packing) await this.#tryToDescribe(name);
    const { packing, described } = this.#cities.get(name) ?? {};
    const requests = customers.map((customer) => allocateRequest(name, customer, packing));
    const answers = await this.#send(requests);

    // The schema may be unknown to this engine. If not, the error by name is the one to give.
    const refused = [...answers.keys()].filter((row) => packing && answers[row].code === "INVALID_ARGUMENT");
    const byName = await this.#send(refused.map((row) => allocateRequest(name, customers[row])));
    refused.forEach((row, n) => (answers[row] = byName[n]));
    this.#keepUp(name, answers.filter(isOffer), byName.some(isOffer));

    return answers.map((answer, row) =>
      this.#fallback && OUR_FAULTS.includes(answer.code) ? baseline(described, requests[row], answer) : answer,
    );
  }

  async describeCity(name) {
    const reply = await this.#ask("DescribeCity", { city: text(name, "city") });
    const known = { packing: new Packing(reply), described: cityFrom(reply), askedAt: Date.now(), outdated: false };
    return Object.assign(this.#city(name), known).described;
  }

  async reportPurchase(purchase) {
    return (await this.reportPurchases([purchase]))[0];
  }

  async reportPurchases(purchases) {
    const rows = purchases.map(purchaseMessage);
    const outcomes = [];
    for (let start = 0; start < rows.length; start += REPORT_ROWS) {
      outcomes.push(...(await this.#report("ReportPurchases", { purchases: rows.slice(start, start + REPORT_ROWS) })));
    }
    return outcomes;
  }

  async reportRefund(refund) {
    return (await this.#report("ReportRefunds", { refunds: [refundMessage(refund)] }))[0];
  }

  close() {
    this.#engines.close();
    this.#controllers.close();
  }

  #ask(method, request) {
    return this.#engines.call(method, request, Date.now() + this.#timeoutMs, this.#timeoutMs / 2);
  }

  async #report(method, request) {
    const timeoutMs = this.#reportTimeoutMs;
    const reply = await this.#controllers.call(method, request, Date.now() + timeoutMs, timeoutMs / 3);
    return reply.outcomes.map(outcomeFrom);
  }

  /** Makes as many calls as the requests need. Once one fails, so do the rows that are left. */
  async #send(requests) {
    const answers = [];
    try {
      for (const batch of batches(requests)) {
        const results =
          batch.length === 1
            ? [await this.#ask("Allocate", batch[0])]
            : (await this.#ask("AllocateBatch", { requests: batch })).results;
        results.forEach(({ offer, error }, row) => {
          answers.push(offer ? offerFrom(offer, batch[row]) : new CallError(error.code, error.message));
        });
      }
    } catch (error) {
      if (!(error instanceof CallError)) throw error;
      while (answers.length < requests.length) answers.push(error);
    }
    return answers;
  }

  #city(name) {
    if (!this.#cities.has(name)) this.#cities.set(name, { askedAt: 0, modelVersions: new Set() });
    return this.#cities.get(name);
  }

  /** Describes a city that has answered, if that is due. A new model version means a deploy. */
  #keepUp(name, offers, schemaRefused) {
    if (!offers.length) return;
    const city = this.#city(name);
    for (const { modelVersion } of offers) {
      city.outdated ||= schemaRefused || !city.modelVersions.has(modelVersion);
      city.modelVersions.add(modelVersion);
    }
    if (Date.now() - city.askedAt > (city.outdated ? SOONEST_MS : DESCRIBE_MS)) {
      city.askedAt = Date.now();
      this.#tryToDescribe(name);
    }
  }

  /** After a failure, names still work. */
  #tryToDescribe(name) {
    return this.describeCity(name).catch(() => {});
  }
}

function isOffer(answer) {
  return !(answer instanceof CallError);
}

function* batches(requests) {
  let batch = [];
  let total = 0;
  for (const request of requests) {
    const size = sizeOf(request);
    if (batch.length === BATCH_ROWS || (batch.length && total + size > BATCH_BYTES)) {
      yield batch;
      [batch, total] = [[], 0];
    }
    batch.push(request);
    total += size;
  }
  if (batch.length) yield batch;
}
