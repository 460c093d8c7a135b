// Does what each line of input asks, with the Node client. See conftest.py.
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { Client, discountMicros } from "couponry";

let client;
const failure = (error) => ({ code: error.code ?? "INVALID_ARGUMENT", message: error.message });
const shown = (offer, later) =>
  offer instanceof Error
    ? failure(offer)
    : {
        token: offer.token,
        coupon_name: offer.couponName,
        price_micros: offer.priceMicros,
        coupon_micros: offer.couponMicros,
        reason: offer.reason,
        cause: offer.cause,
        shown_again: offer.shownAgain,
        conversion: offer.conversion,
        model_version: offer.modelVersion,
        expires_at_ms: offer.expiresAt.getTime(),
        discounts: (later ?? []).map((basket) => discountMicros(offer.terms, basket)),
      };

const commands = {
  connect({ tls, ...options }) {
    client?.close();
    const files = Object.entries(tls ?? {}).map(([name, file]) => [name, readFileSync(file)]);
    client = new Client({ ...options, ...Object.fromEntries(files), serverName: tls && "couponry" });
    return {};
  },
  shut: () => (client.close(), {}),
  describe: async ({ city }) => (await client.describeCity(city)).coupons.map(({ name }) => name),
  allocate: async ({ city, customers, later }) => shown(await client.allocate(city, customers[0]), later),
  batch: async ({ city, customers }) => (await client.allocateBatch(city, customers)).map((offer) => shown(offer)),
  purchase: ({ report }) => client.reportPurchase(report),
  refund: ({ report }) => client.reportRefund(report),
};

for await (const line of createInterface({ input: process.stdin })) {
  const { command, ...given } = JSON.parse(line.replace(/(?<!")\b\d{19}\b/g, '"$&n"'), (_, value) =>
    /^\d+n$/.test(value) && typeof value === "string" ? BigInt(value.slice(0, -1)) : value,
  );
  const result = await Promise.resolve().then(() => commands[command](given)).catch(failure);
  console.log(JSON.stringify(result));
}
process.exit();
