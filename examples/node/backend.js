// A backend that gets a price for each customer, and reports that the customer bought.
// It prints a JSON line per customer. See docs/backends.md.
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";
import { Replicas } from "./replicas.js";

const REPORT_TIMEOUT_MS = 15_000;

const { values: flags, positionals: customers } = parseArgs({
  allowPositionals: true,
  options: {
    engines: { type: "string", default: "127.0.0.1:50051" },
    controllers: { type: "string", default: "127.0.0.1:50052" },
    city: { type: "string", default: "mycity" },
    features: { type: "string", default: "{}" },
    "list-price": { type: "string", default: "16" },
    "deadline-ms": { type: "string", default: "500" },
    authority: { type: "string" },
    certificate: { type: "string" },
    "private-key": { type: "string" },
    "server-name": { type: "string" },
  },
});

const { EngineService, ControllerService } = grpc.loadPackageDefinition(
  protoLoader.loadSync(["couponry/v1/engine.proto", "couponry/v1/controller.proto"], {
    includeDirs: [fileURLToPath(new URL("../../proto", import.meta.url))],
    longs: Number, // exact for prices up to nine thousand million
    enums: String,
    defaults: true,
  }),
).couponry.v1;

const security = {
  authority: flags.authority,
  certificate: flags.certificate,
  privateKey: flags["private-key"],
  serverName: flags["server-name"],
  key: process.env.COUPONRY_BACKEND_KEY,
};
const engines = new Replicas(EngineService, flags.engines.split(","), security);
const controllers = new Replicas(ControllerService, flags.controllers.split(","), security);

async function allocate(customerId, features) {
  // null is of neither type, which makes the feature missing.
  const ofType = (type) =>
    Object.fromEntries(Object.entries(features).filter(([, value]) => typeof value === type));
  const request = {
    city: flags.city,
    customerId,
    numeric: ofType("number"),
    categorical: ofType("string"),
  };
  return (await engines.call("allocate", request, Number(flags["deadline-ms"]))).offer;
}

async function report(purchaseId, offerToken) {
  const request = { purchases: [{ purchaseId, offerToken }] };
  return (await controllers.call("reportPurchases", request, REPORT_TIMEOUT_MS)).outcomes[0];
}

async function sell(customer, features) {
  let offer;
  try {
    offer = await allocate(customer, features);
  } catch (error) {
    // Checkout goes on at the list price. With no token, there is nothing to report.
    console.error(`no offer for ${customer}: ${error.message}`);
    return { customer, price_micros: Math.round(flags["list-price"] * 1e6), reason: "FALLBACK" };
  }
  // A real backend stores the token with the order, and reports from a durable queue.
  const outcome = await report(`order-${customer}`, offer.token);
  if (outcome.reason) console.error(`the purchase of ${customer} was refused: ${outcome.reason}`);
  return { customer, price_micros: offer.priceMicros, reason: offer.reason, outcome: outcome.status };
}

const features = JSON.parse(flags.features);
for (const customer of customers) console.log(JSON.stringify(await sell(customer, features)));
// An unfinished handshake with a frozen server would keep Node running, even after close().
process.stdout.write("", () => process.exit());
